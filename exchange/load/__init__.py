"""The load generator behind `exchange load`."""
