"""A venue's side of a market on NATS. docs/nats.md is its manual."""
