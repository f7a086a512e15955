"""Samples of rows that are spread evenly over times and places."""

import torch
from torch import Tensor

from .._ranks import Ranks
from ..graph.layout import Layout
from ..neighbors.halo import Timeline
from ..neighbors.orderings import shared_places

# A sample aims at this many stations or more. With fewer rows than this for each, hardly any blocks repeat.
_MANY_PLACES, _MANY_VISITS = 256, 16
# Stretches are given up if they yield less than this share of the stations aimed at, or miss the number of
# rows by more than this factor.
_LEAST_YIELD = 0.8
# The share of the record beyond which more stations are better than longer stretches.
_LONG_STRETCH = 1 / 8


def _golden(numbers: Tensor) -> Tensor:
    """Multiples of the golden ratio modulo one, in units of 2^-32. They are even along any stride."""
    return numbers * 2654435769 & 2**32 - 1


def _within(phases: Tensor, share: float) -> Tensor:
    return phases < round(min(share, 1.0) * 2**32)


def _rows(chosen: Tensor) -> Tensor:
    rows = chosen.nonzero().squeeze(1)
    return rows if len(rows) else rows.new_tensor([len(chosen) - 1])


def _census(numbers: Tensor, places: int, ranks: Ranks) -> tuple[int, int]:
    """The rows on all ranks, and how many equal stations they are worth: ``(sum n)^2 / sum n^2``."""
    visits = ranks.sum(numbers.bincount(minlength=places)).cpu().double()
    return int(visits.sum()), round(float(visits.sum().square() / visits.square().sum().clamp_min(1)))


def spread_rows(like: Tensor, share: float, start: int = 0, run: int = 1) -> Tensor:
    """About ``share`` of ``range(len(like))``, in runs. ``start`` is where those lie in a longer range."""
    positions = torch.arange(start, start + len(like), device=like.device)
    return _rows(_within(_golden(positions // run if run > 1 else positions), share))


def _stretches(like: Tensor, share: float, timeline: Timeline, layout: Layout) -> Tensor | None:
    """The rows in one stretch at each of many stations, unless those would not stand for the network."""
    ranks, most = timeline.ranks, timeline.total / _MANY_VISITS
    if ranks.any(len(layout.coordinates) > most, "a sample"):
        return None
    labels, places = shared_places(layout, ranks)
    numbers = torch.from_numpy(labels).to(like.device)
    # A few long records among many short ones are only a few stations.
    stations = _census(numbers, places, ranks)[1]
    if stations < _MANY_PLACES or places > most:
        return None
    stretch = max(share, min(_LONG_STRETCH, stations * share / _MANY_PLACES))
    positions = torch.arange(timeline.start, timeline.start + len(like), device=like.device)
    elapsed = positions * (2**62 // timeline.total) >> 30
    starts = (_golden(torch.arange(places, device=like.device)) * round(1024 * stretch / share) >> 10)[
        numbers
    ]
    # The stations whose start lies beyond the record are left out.
    chosen = (starts < 2**32) & _within((starts + elapsed) & 2**32 - 1, stretch)
    # A station that reports only for a while may have no rows in its stretch.
    rows, stations = _census(numbers[chosen], places, ranks)
    sized = _LEAST_YIELD <= rows / (share * timeline.total) <= 1 / _LEAST_YIELD
    return _rows(chosen) if sized and stations >= _LEAST_YIELD * _MANY_PLACES else None


def station_rows(like: Tensor, share: float, timeline: Timeline, layout: Layout | None) -> Tensor:
    """`spread_rows`, but from a large network one stretch of the record at each of many stations.

    The stretches are staggered to cover all times. Blocks repeat within a stretch, and few are needed on
    more than one rank. A ``layout`` is given only if the rows are in the order of time.
    """
    rows = None if layout is None else _stretches(like, share, timeline, layout)
    return spread_rows(like, share, timeline.start) if rows is None else rows
