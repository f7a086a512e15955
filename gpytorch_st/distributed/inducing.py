"""Inducing points for data that no rank has in full."""

import numpy as np
from torch import Tensor

from .. import inducing
from .group import join

# Distinct places or times that a rank contributes. The clustering samples fewer than this anyway.
_MOST = 50_000


def sts_kmeans(x: Tensor, m: int, seed: int = 0, time_dim: int = -1) -> Tensor:
    """`gpytorch_st.sts_kmeans` of the rows of all ranks, given this rank's span ``x [n, d]``.

    The result is that of one process if no rank has more than 50,000 distinct places or times.
    """
    ranks = join()
    if ranks.size == 1:
        return inducing.sts_kmeans(x, m, seed, time_dim)
    x, columns = inducing.with_time_last(x, time_dim)
    margins, rng = inducing.margins(x, m, seed), np.random.default_rng(seed)
    shares = ranks.collect(
        [part if len(part) <= _MOST else rng.permutation(part)[:_MOST] for part in margins]
    )
    places, times = (np.unique(np.concatenate(parts), axis=0) for parts in zip(*shares, strict=True))
    sizes = np.array(ranks.collect([len(x), *map(len, margins)]))
    # Ranks share no times, and are taken to share their places as far as their samples do.
    distinct = round(len(places) * sizes[:, 1].sum() / np.minimum(sizes[:, 1], _MOST).sum())
    counts = inducing.grid_counts(m, int(sizes[:, 0].sum()), distinct, int(sizes[:, 2].sum()))
    return inducing.grid_of_centres(places, times, counts, seed, x)[:, columns]
