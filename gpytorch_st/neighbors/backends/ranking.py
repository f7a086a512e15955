"""Turn a kernel and a metric into the scores by which the backends rank neighbours."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._compiled.bounds import ADD, MULTIPLY, START, Score, log_covariances
from ...kernels import Covariance
from ...kernels.covariance import packed_columns
from ...kernels.envelope import Fit, find_envelope
from ...kernels.terms import Term, Terms, formula_terms


def ranking_terms(covariance: Covariance, metric: str, like: Tensor) -> Terms | None:
    """Return the simplest terms that rank neighbours as the metric does, or None if there are none."""
    if metric == "euclidean":
        return Terms.euclidean(packed_columns(covariance), like, covariance.dtype)
    envelope = find_envelope(covariance)
    return envelope.terms.for_ranking() if envelope.fit is Fit.EXACT else None


def _turning_point(term: Term[float, np.ndarray]) -> float:
    """Return the ``log r^2`` at which a Gneiting term, at a fixed distance, stops increasing with the lag.

    There ``-d log M / d log r = r K_(nu-1)(r) / K_nu(r)`` equals ``2 delta / gamma + d``. The left side
    increases with ``r``, so bisection finds the root.
    """
    nu, gamma, delta = term.nu, term.gamma, term.delta
    if not (term.timed and term.space_dims) or gamma <= 1e-8 * delta or not gamma:
        return math.inf
    slope = 2 * delta / gamma + term.space_dims
    low, high = slope / 2, slope + 2 * nu
    for _ in range(40):
        r = (low + high) / 2
        if r * scipy.special.kve(nu - 1, r) > slope * scipy.special.kve(nu, r):
            high = r
        else:
            low = r
    return 2 * math.log(high)


def make_score(terms: Terms, ticks: int) -> Score:
    """Prepare the terms for the compiled search. If ``ticks`` is not zero, all lags are integers below it."""
    formula = terms.formula(1.0 if ticks else 0.0, ticks)
    parts = formula_terms(formula)
    weights = np.array([term.weights for term in parts])
    velocities = np.array([term.velocity for term in parts])
    log_variances = np.log([term.variance for term in parts])
    turning_points = np.array([_turning_point(term) for term in parts])
    moving = any(term.velocity.any() for term in parts if term.timed)
    steps = np.where(np.append(terms.multiplies[1:], False), MULTIPLY, ADD)
    steps[np.argmax(steps == ADD)] = START
    return Score(formula, weights, velocities, moving, log_variances, turning_points, steps)


def listed_log_covariances(terms: Terms, queries: Tensor, x: Tensor, candidates: Tensor) -> Tensor:
    """Return the log covariances of ``[q, D]`` queries with ``[q, k]`` rows of ``x``; -inf for padding."""
    own, others = (terms.pack(points).detach().cpu().double().numpy() for points in (queries, x))
    rows, threads = candidates.cpu().int().contiguous().numpy(), torch.get_num_threads()
    values = log_covariances(make_score(terms, 0), own, others, rows, threads)
    values[rows < 0] = -math.inf
    return torch.from_numpy(values).to(terms.values)
