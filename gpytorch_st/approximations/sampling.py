"""Choose the rows that a sampled objective scores, spread evenly over times and places."""

import torch
from torch import Tensor

from .._ranks import Ranks
from ..graph.layout import Layout
from ..neighbors.orderings import shared_places
from .cache import Timeline

# A sample by station aims at this many stations or more.
_MANY_PLACES = 256
# With fewer rows than this at the mean station, hardly any blocks repeat, so sampling by station is no gain.
_MIN_ROWS_PER_PLACE = 16
# A sample by station is dropped if it has less than this share of the stations aimed at, or misses the
# number of rows by more than this factor.
_MIN_YIELD = 0.8
# A station's stretch grows up to this share of the record. Beyond it, more stations are better.
_LONG_STRETCH = 1 / 8
# Fractions of one are held as integers in units of 2^-32, so that all ranks and devices agree on them.
_ONE = 2**32


def spread_rows(like: Tensor, share: float, start: int = 0, run: int = 1) -> Tensor:
    """Return about ``share`` of the positions ``range(len(like))``, evenly spread, and at least one.

    Args:
        like: Gives the number of rows and the device.
        share: The fraction to return.
        start: The position of the first row among the rows of all ranks.
        run: The number of consecutive rows that are taken or left together.
    """
    positions = torch.arange(start, start + len(like), device=like.device)
    return _indices(_below(_golden_sequence(positions // run if run > 1 else positions), share))


def station_rows(like: Tensor, share: float, timeline: Timeline, layout: Layout | None) -> Tensor:
    """Return one stretch of time at each of many stations of a large network, or else `spread_rows`.

    The stretches are staggered to cover all times. Blocks repeat within a stretch, and few are needed on
    more than one rank. Give a ``layout`` only if the rows are in the order of time.
    """
    rows = None if layout is None else _stretches(like.device, share, timeline, layout)
    return spread_rows(like, share, timeline.start) if rows is None else rows


def _stretches(device: torch.device, share: float, timeline: Timeline, layout: Layout) -> Tensor | None:
    """Return the rows of the stretches, or None if they would not represent the network."""
    ranks, max_places = timeline.ranks, timeline.total / _MIN_ROWS_PER_PLACE
    if ranks.any(len(layout.coordinates) > max_places, "a sample"):
        return None
    labels, places = shared_places(layout, ranks)
    place_of_row = torch.from_numpy(labels).to(device)
    # A few long records among many short ones count as only a few stations.
    stations = _count_rows_and_stations(place_of_row, places, ranks)[1]
    if stations < _MANY_PLACES or places > max_places:
        return None
    stretch = max(share, min(_LONG_STRETCH, stations * share / _MANY_PLACES))
    positions = torch.arange(timeline.start, timeline.start + len(place_of_row), device=device)
    elapsed = (positions * (2**62 // timeline.total)) >> 30  # the fraction of the record before each row
    # The offsets spread over ``stretch / share`` records. Stations whose offset exceeds one are left out.
    offsets = (_golden_sequence(torch.arange(places, device=device)) * round(1024 * stretch / share)) >> 10
    offsets = offsets[place_of_row]
    chosen = (offsets < _ONE) & _below((offsets + elapsed) & (_ONE - 1), stretch)
    # A station that reports only for a while may have no rows in its stretch.
    rows, stations = _count_rows_and_stations(place_of_row[chosen], places, ranks)
    right_size = _MIN_YIELD <= rows / (share * timeline.total) <= 1 / _MIN_YIELD
    return _indices(chosen) if right_size and stations >= _MIN_YIELD * _MANY_PLACES else None


def _count_rows_and_stations(place_of_row: Tensor, places: int, ranks: Ranks) -> tuple[int, int]:
    """Return the number of rows on all ranks, and the effective number of stations, ``(sum n)^2/sum n^2``."""
    counts = ranks.sum(place_of_row.bincount(minlength=places)).cpu().double()
    return int(counts.sum()), round(float(counts.sum().square() / counts.square().sum().clamp_min(1)))


def _golden_sequence(numbers: Tensor) -> Tensor:
    """Return multiples of the golden ratio modulo one, which are evenly spread along any stride."""
    return (numbers * 2654435769) & (_ONE - 1)


def _below(fractions: Tensor, share: float) -> Tensor:
    return fractions < round(min(share, 1.0) * _ONE)


def _indices(chosen: Tensor) -> Tensor:
    """Return the indices of a mask, or the last index if the mask is empty."""
    rows = chosen.nonzero().squeeze(1)
    return rows if len(rows) else rows.new_tensor([len(chosen) - 1])
