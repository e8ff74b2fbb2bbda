"""Starts a venue, watches its processes, restarts those that fail, and stops them in order."""
