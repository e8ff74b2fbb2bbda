"""Starts a venue, watches its processes, restarts those that die, and stops them in order."""
