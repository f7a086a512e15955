"""The search of a tree of boxes, for any places and times."""

import numpy as np
import torch

from ..._compiled.bounds import Score
from ..._compiled.formula import (
    ALPHA,
    DELTA,
    GAMMA,
    GAUSSIAN,
    NU,
    SHAPE,
    SPACE_DIMS,
    TIMED,
    VARIANCE,
    WEIGHTS,
    A,
    Formula,
)
from ..._compiled.simd import LANES
from ..._compiled.tree import FRACTIONS, Tree, build_tree, leaf_order
from ..._compiled.tree_search import Queries, search_pairs, search_tree

# The tree is tried on a sample of queries if there are more columns than this. Reading a node costs as much
# as this many vectors of a plain scan.
_FEW_COLUMNS, _SAMPLE, _NODE_COST = 4, 32, 8
_NO_SWEEP = np.zeros((0, 3), dtype=np.int64)


def _losses(formula: Formula, points: np.ndarray) -> np.ndarray:
    """Roughly the log correlation lost over each of `FRACTIONS` of each column's extent, ``[C, bins]``."""
    gaps = np.array([np.ptp(column) for column in points.T])[:, None] * FRACTIONS
    shares = formula.values[:, VARIANCE] / formula.values[:, VARIANCE].sum()
    each = []
    for values, form in zip(formula.values, formula.forms, strict=True):
        weights, velocity = values[WEIGHTS:].reshape(2, -1)
        r = np.abs(weights[:, None]) * gaps
        r[-1] += np.linalg.norm(weights * velocity) * gaps[-1]
        r = np.minimum(r, 1e100)
        loss = r * r / (2.0 if form[SHAPE] == GAUSSIAN else r + max(2 * values[NU] - 1, 1e-100))
        if form[TIMED]:
            log_t = np.log1p(values[A] * gaps[-1] ** (2 * values[ALPHA]))
            loss[-1] += (values[DELTA] + values[GAMMA] * form[SPACE_DIMS] / 2) * log_t
        each.append(loss)
    least = np.min(each, axis=0)
    return least - np.log1p(np.maximum(np.tensordot(shares, np.expm1(least - each), 1), 1e-15 - 1))


class Forest:
    """Trees over the leading rows of ``points [n, C]``. The last is kept while it suits the kernel."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self._kept: tuple[int, np.ndarray, Tree] | None = None

    def tree(self, score: Score, size: int) -> Tree:
        """A tree of at least the first ``size`` rows."""
        if self._kept is not None:
            held, old, tree = self._kept
            if size <= held <= 4 * size:
                new = _losses(score.formula, self.points[:held])[:, :64]
                if np.all((new <= 2 * old + 1e-12) & (old <= 2 * new + 1e-12)):
                    return tree
        losses = _losses(score.formula, self.points[:size])
        tree = build_tree(self.points[:size], losses, torch.get_num_threads())
        self._kept = size, losses[:, :64], tree
        return tree

    def search(
        self, score: Score, queries: np.ndarray, limits: np.ndarray, which: np.ndarray, found: np.ndarray
    ) -> None:
        """Write the neighbours of the queries ``which`` to their rows of ``found [q, k]``."""
        tree = self.tree(score, max(1, int(limits[which].max())))
        job, threads = Queries(queries, limits, _NO_SWEEP), torch.get_num_threads()
        if queries.shape[1] > _FEW_COLUMNS and score.formula.forms[:, SHAPE].tolist() == [GAUSSIAN]:
            sample = which[:: -(-len(which) // _SAMPLE)].copy()
            read = search_tree(score, tree, job, sample, found, threads)[1]
            if read * _NODE_COST * LANES > limits[sample].sum():
                search_pairs(score.weights[0], self.points, job, which, found, threads)
                return
        if queries is self.points and len(which) == len(queries):
            # Queries that follow each other then read the same nodes.
            leading = leaf_order(tree)
            which = np.concatenate([leading, which[len(leading) :]])
        search_tree(score, tree, job, which, found, threads)
