"""Orderings of rows, and exact searches for each row's most correlated neighbours."""

from .index import BACKENDS, METRICS, NeighborIndex, ordered_neighbors
from .orderings import ORDERINGS, order

__all__ = ["BACKENDS", "METRICS", "ORDERINGS", "NeighborIndex", "order", "ordered_neighbors"]
