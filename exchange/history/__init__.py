"""Orders, fills and text ids, kept once for every interface."""
