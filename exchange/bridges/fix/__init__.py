"""The FIX 4.4 acceptor. docs/fix.md describes it as a client sees it."""
