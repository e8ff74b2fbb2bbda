"""The order-by-order feed as Nasdaq TotalView-ITCH 5.0, over MoldUDP64 and to a file."""
