"""Samples of rows that are spread evenly over times and places."""

import torch
from torch import Tensor


def spread_rows(like: Tensor, share: float, start: int = 0, run: int = 1) -> Tensor:
    """About ``share`` of ``range(len(like))``, in runs. ``start`` is where those lie in a longer range."""
    positions = torch.arange(start, start + len(like), device=like.device)
    # Multiples of the golden ratio are even along any stride, such as the rows of one station.
    chosen = positions // run * 2654435769 % 2**32 < share * 2**32
    return chosen.nonzero().squeeze(1) if chosen.any() else positions[-1:] - start
