"""Benchmarks. `python -m bench` runs them all; docs/performance.md explains each."""
