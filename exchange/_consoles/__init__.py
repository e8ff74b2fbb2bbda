"""The book in this process, driven by text: `exchange match` and `exchange shell`."""
