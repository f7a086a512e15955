"""The orders in which Vecchia's approximation can condition the rows."""

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice, check_count, check_inputs
from .._compiled.farthest import farthest_first
from ..kernels import Covariance
from .layout import Layout
from .ranking import packed_columns
from .reference import to_points

ORDERINGS = ("time", "time_random", "random", "maxmin", "none")


def _by_time(points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    layout = Layout(points)
    places = len(layout.coordinates)
    ranks = generator.permutation(places)[layout.places]
    if layout.ticks is None:
        return np.lexsort((ranks, points[:, -1]))
    return np.argsort(layout.ticks * places + ranks, kind="stable")


def _maxmin(points: np.ndarray) -> np.ndarray:
    # Sorting and rounding keep the rows' order and the columns' units from deciding between equal distances.
    rows = np.lexsort(points.T)
    centred = points[rows] - points[rows[0]]
    deviations = centred.std(axis=0)
    scaled = np.rint(centred * (2.0**20 / np.where(deviations > 0, deviations, 1.0)))
    first = int(np.square(scaled - np.rint(scaled.mean(axis=0))).sum(axis=1).argmin())
    return rows[farthest_first(scaled, first, torch.get_num_threads())]


def order(x: Tensor, ordering: str, seed: int, covariance: Covariance) -> Tensor:
    """The permutation ``[n]`` that puts the rows of ``x [n, D]`` in one of `ORDERINGS`.

    ``covariance`` says which columns count and which of them is time. Its parameters play no part.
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
            rows = generator.permutation(len(x))
            rows = rows[np.argsort(points[rows, -1], kind="stable")]
        else:
            rows = _by_time(points, generator) if ordering == "time" else _maxmin(points)
    return torch.from_numpy(rows).to(x.device, torch.int64)
