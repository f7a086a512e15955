"""Numba loops on plain arrays. Each has a torch twin in the layer that calls it."""
