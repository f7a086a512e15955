"""The simplest sum of terms that ranks neighbours as a metric does."""

import math
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from ..._compiled.bounds import Score, log_covariances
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
)
from ...kernels import Covariance, Terms
from ...kernels.covariance import packed_columns


def ranking_terms(covariance: Covariance, metric: str, like: Tensor) -> Terms | None:
    """Terms whose log covariance rises with the metric's closeness, if there are any."""
    if metric == "euclidean":
        columns = packed_columns(covariance)
        values = like.new_ones(1, WEIGHTS + 2 * len(columns), dtype=covariance.dtype)
        values[:, WEIGHTS + len(columns) :] = 0
        return Terms(columns, values, np.array([[GAUSSIAN, 0, 0]], dtype=np.int64))
    terms = covariance.terms
    if terms is None:
        return None
    values = terms.values.detach()
    if not torch.isfinite(values).all():
        raise ValueError(
            "The kernel has NaN or infinite parameters, so neighbours cannot be ranked. "
            "Set them again, and lower the learning rate if an optimiser led there."
        )
    # A constant changes no ranking, but would round the covariances of all distant points to itself.
    numbers = values.cpu().numpy()
    varying = numbers[:, WEIGHTS:].any(axis=1) | (terms.forms[:, TIMED] > 0)
    kept = np.flatnonzero(varying & (numbers[:, VARIANCE] > 0)).tolist() or [0]
    values, forms = values[kept], terms.forms[kept]
    if len(kept) == 1:
        values[0, VARIANCE] = 1
        if not forms[0, TIMED]:
            forms[0, SHAPE] = GAUSSIAN
    return Terms(terms.columns, values, forms)


def in_steps(terms: Terms, step: float) -> Terms:
    """The same terms for times counted in whole steps, whose differences have no rounding error."""
    values, columns = terms.values.clone(), len(terms.columns)
    values[:, A] *= step ** (2 * values[:, ALPHA])
    values[:, WEIGHTS + columns - 1] *= step
    values[:, WEIGHTS + columns :] *= step
    return replace(terms, values=values)


def _turn(values: np.ndarray, form: np.ndarray) -> float:
    """``log r^2`` where a Gneiting term stops rising with the lag.

    There the slope ``-d log M / d log r = r K_(nu-1)(r) / K_nu(r)``, which grows with ``r``, equals
    ``2 delta / gamma + d``.
    """
    nu, gamma, delta = (float(values[column]) for column in (NU, GAMMA, DELTA))
    if not (form[TIMED] and form[SPACE_DIMS]) or gamma <= 1e-8 * delta or not gamma:
        return math.inf
    slope = 2 * delta / gamma + form[SPACE_DIMS]
    low, high = slope / 2, slope + 2 * nu
    for _ in range(40):
        r = (low + high) / 2
        low, high = (
            (low, r) if r * scipy.special.kve(nu - 1, r) > slope * scipy.special.kve(nu, r) else (r, high)
        )
    return 2 * math.log(high)


def make_score(terms: Terms, ticks: int) -> Score:
    """The terms for the tree. All lags are whole and under ``ticks``, unless that is zero."""
    formula = terms.formula(1.0 if ticks else 0.0, ticks)
    turns = [_turn(*term) for term in zip(formula.values, formula.forms, strict=True)]
    weights, velocities = (part.copy() for part in np.hsplit(formula.values[:, WEIGHTS:], 2))
    moving = bool(velocities.any())
    return Score(formula, weights, velocities, moving, np.log(formula.values[:, VARIANCE]), np.array(turns))


def listed_log_covariances(terms: Terms, queries: Tensor, x: Tensor, lists: Tensor) -> Tensor:
    """Those of ``[q, D]`` queries with their ``[q, k]`` rows of ``x``, from the CPU; -inf for padding."""
    own, others = (terms.pack(points).detach().cpu().double().numpy() for points in (queries, x))
    rows, threads = lists.cpu().int().contiguous().numpy(), torch.get_num_threads()
    values = log_covariances(make_score(terms, 0), own, others, rows, threads)
    values[rows < 0] = -math.inf
    return torch.from_numpy(values).to(terms.values)
