"""Orderings of the rows, and searches for the neighbours that each row conditions on.

- `index` finds the most correlated or the nearest rows, exactly.
- `residual` does the same for the correlation that remains after VIF's low-rank part.
- `conditional` chooses neighbours greedily, by how much each reduces the conditional variance.
"""

from .index import NeighborIndex, ordered_neighbors
from .orderings import ORDERINGS, order
from .residual import search_residual

__all__ = ["ORDERINGS", "NeighborIndex", "order", "ordered_neighbors", "search_residual"]
