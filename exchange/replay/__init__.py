"""Playing recorded order flow into a venue."""
