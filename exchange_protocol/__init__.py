"""What the venue's processes and its clients must agree on."""
