"""Conditioning sets, their repeated blocks, and the spans that they are cut into."""
