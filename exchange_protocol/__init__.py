"""What both ends of a connection agree on: records, codes, prices, settings and session logic."""
