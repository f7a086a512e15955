"""Samples of rows that are spread evenly over times and places."""

import torch
from torch import Tensor

from ..neighbors.halo import Timeline
from ..neighbors.layout import Layout
from ..neighbors.orderings import shared_places

# A sample has at least this many stations. With fewer rows than this for each, hardly any blocks repeat.
_MANY_PLACES, _MANY_VISITS = 256, 16
# The share of the record beyond which more stations are better than longer stretches.
_LONG_STRETCH = 1 / 8


def _golden(numbers: Tensor) -> Tensor:
    """Multiples of the golden ratio modulo one, in units of 2^-32. They are even along any stride."""
    return numbers * 2654435769 & 2**32 - 1


def _rows(phases: Tensor, share: float) -> Tensor:
    rows = (phases < round(min(share, 1.0) * 2**32)).nonzero().squeeze(1)
    return rows if len(rows) else phases.new_tensor([len(phases) - 1])


def spread_rows(like: Tensor, share: float, start: int = 0, run: int = 1) -> Tensor:
    """About ``share`` of ``range(len(like))``, in runs. ``start`` is where those lie in a longer range."""
    positions = torch.arange(start, start + len(like), device=like.device)
    return _rows(_golden(positions // run if run > 1 else positions), share)


def station_rows(like: Tensor, share: float, timeline: Timeline, layout: Layout | None) -> Tensor:
    """`spread_rows`, but from a large network one stretch of the record at each of many stations.

    The stretches are staggered to cover all times. Blocks repeat within a stretch, and few are needed on
    more than one rank. A ``layout`` is given only if the rows are in the order of time.
    """
    ranks, most = timeline.ranks, timeline.total / _MANY_VISITS
    if layout is not None and not ranks.any(len(layout.coordinates) > most, "a sample"):
        numbers, places = shared_places(layout, ranks)
        if _MANY_PLACES <= places <= most:
            stretch = max(share, min(_LONG_STRETCH, places * share / _MANY_PLACES))
            positions = torch.arange(timeline.start, timeline.start + len(like), device=like.device)
            elapsed = positions * (2**62 // timeline.total) >> 30
            # The stations whose start lies beyond the record are left out.
            starts = _golden(torch.from_numpy(numbers).to(positions)) * round(1024 * stretch / share) >> 10
            return _rows(torch.where(starts < 2**32, (starts + elapsed) % 2**32, starts), stretch)
    return spread_rows(like, share, timeline.start)
