"""The book in this process: `OrderBook`, and the two consoles that drive it by text."""

from exchange import check_not_hidden

check_not_hidden("matcher", "ringbuf")
