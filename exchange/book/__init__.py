"""The book in this process: `OrderBook`, and the two consoles that drive it by text."""
