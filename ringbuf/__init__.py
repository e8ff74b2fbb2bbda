"""Moving records between processes: shared segments, atomics, rings, idling and compiling."""
