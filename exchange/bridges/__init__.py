"""The interfaces for text protocols. They share one process, an ordinary client of the venue."""
