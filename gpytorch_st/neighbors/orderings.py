"""The orders in which Vecchia's approximation can condition the rows."""

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_count, check_inputs
from .._compiled.maxmin import farthest_first
from .._ranks import ALONE, Ranks
from ..graph.layout import Layout, to_points
from ..kernels import Covariance
from ..kernels.covariance import packed_columns

ORDERINGS = ("time", "time_random", "random", "maxmin", "none")


def shared_places(layout: Layout, ranks: Ranks) -> tuple[np.ndarray, int]:
    """The ``[n]`` numbers of the rows' places among those of all ranks, and how many those are."""
    if ranks.size == 1:
        return layout.places, len(layout.coordinates)
    parts = ranks.collect(layout.coordinates)
    union = Layout(np.pad(np.concatenate(parts), ((0, 0), (0, 1))))
    return union.places[sum(map(len, parts[: ranks.rank])) :][layout.places], len(union.coordinates)


def _by_time(points: np.ndarray, generator: np.random.Generator, ranks: Ranks) -> np.ndarray:
    layout = Layout(points)
    # Where no two rows share a time, the places decide nothing, and they are as many as the rows.
    shared = ranks.size > 1 and ranks.any(len(layout.times) < len(points), "the ordering")
    numbers, places = shared_places(layout, ranks if shared else ALONE)
    turns = generator.permutation(places)[numbers]
    if layout.ticks is None:
        return np.lexsort((turns, points[:, -1]))
    return np.argsort(layout.ticks * places + turns, kind="stable")


def _by_time_at_random(times: np.ndarray, generator: np.random.Generator, ranks: Ranks) -> np.ndarray:
    counts = ranks.collect(len(times))
    rows = generator.permutation(sum(counts)) - sum(counts[: ranks.rank])
    # Shuffling rows that are sorted by time gives the same order however they are spread over ranks.
    rows = np.argsort(times, kind="stable")[rows[(rows >= 0) & (rows < len(times))]]
    return rows[np.argsort(times[rows], kind="stable")]


def _maxmin(points: np.ndarray) -> np.ndarray:
    # Sorting and rounding keep the rows' order and the columns' units from deciding between equal distances.
    rows = np.lexsort(points.T)
    centred = points[rows] - points[rows[0]]
    deviations = centred.std(axis=0)
    scaled = np.rint(centred * (2.0**20 / np.where(deviations > 0, deviations, 1.0)))
    first = int(np.square(scaled - np.rint(scaled.mean(axis=0))).sum(axis=1).argmin())
    return rows[farthest_first(scaled, first, torch.get_num_threads())]


def order(x: Tensor, ordering: str, seed: int, covariance: Covariance, ranks: Ranks = ALONE) -> Tensor:
    """The permutation ``[n]`` that puts the rows of ``x [n, D]`` in one of `ORDERINGS`.

    ``covariance`` says which columns count and which of them is time. Its parameters play no part. With
    several ranks, the orderings by time give each its part of the order of all rows.
    """
    check_inputs(x, "x")
    check_choice(ordering, "ordering", ORDERINGS)
    generator = np.random.default_rng(check_count(seed, "seed", 0))
    if ordering == "none" or len(x) < 2:
        return torch.arange(len(x), device=x.device)
    if ordering == "random":
        rows = generator.permutation(len(x))
    else:
        points = to_points(x, packed_columns(covariance))
        if ordering == "time_random":
            rows = _by_time_at_random(points[:, -1], generator, ranks)
        else:
            rows = _by_time(points, generator, ranks) if ordering == "time" else _maxmin(points)
    return torch.from_numpy(rows).to(x.device, torch.int64)
