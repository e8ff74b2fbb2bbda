"""The one matching implementation, its journal, and the process that runs a shard."""
