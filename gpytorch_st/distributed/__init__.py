"""Fit and predict across the processes that ``torchrun`` starts. The same code also runs in one process."""

from .._ranks import RankError, Ranks
from .models import average_gradients, distribute, join, sts_kmeans, time_span

__all__ = ["RankError", "Ranks", "average_gradients", "distribute", "join", "sts_kmeans", "time_span"]
