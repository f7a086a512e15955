"""Orderings of rows, and exact searches for each row's most correlated neighbours."""

from .index import NeighborIndex, ordered_neighbors
from .orderings import ORDERINGS, order
from .residual import search_residual

__all__ = ["ORDERINGS", "NeighborIndex", "order", "ordered_neighbors", "search_residual"]
