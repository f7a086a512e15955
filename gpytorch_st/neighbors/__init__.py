"""Orderings of rows, and exact searches for each row's most correlated neighbours."""

from .index import BACKENDS, METRICS, NeighborIndex, ordered_neighbors
from .orderings import ORDERINGS, order
from .residual import RESIDUAL_BACKENDS, search_residual

__all__ = [
    "BACKENDS",
    "METRICS",
    "ORDERINGS",
    "RESIDUAL_BACKENDS",
    "NeighborIndex",
    "order",
    "ordered_neighbors",
    "search_residual",
]
