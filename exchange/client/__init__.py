"""All of the client: sessions with no I/O, their results, and the drivers that run them."""
