"""Fit and predict across the processes that ``torchrun`` starts. Without it, all of this changes nothing."""

from .._ranks import RankError, Ranks
from .models import average_gradients, distribute, join, sts_kmeans, time_span

__all__ = ["RankError", "Ranks", "average_gradients", "distribute", "join", "sts_kmeans", "time_span"]
