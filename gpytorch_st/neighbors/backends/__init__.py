"""The exact searches that `NeighborIndex` chooses between."""
