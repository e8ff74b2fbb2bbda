"""Alpaca's stock API, on the HTTP port."""
