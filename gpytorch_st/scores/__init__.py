"""Scores for forecasts.

Arguments are arrays, tensors or pandas columns of one shape, matched by position. A forecast may also be a
single number. A distribution is the result of ``likelihood(model(x))``, or one of torch's with a distribution
function; of a multivariate normal, each row is scored by itself. Empty, non-finite or mismatched arguments
raise a ``ValueError``.

A score is the mean over all observations, and `gpytorch_st.scores.cases` has the terms of those means. For
all but the two coverages, lower is better.
"""

from . import cases
from .cases import pit, randomized_pit
from .means import (
    brier,
    central_coverage,
    coverage,
    crps,
    crps_normal,
    log_score,
    mae,
    mae_given_wet,
    rmse,
    standard_error,
)

__all__ = [
    "brier",
    "cases",
    "central_coverage",
    "coverage",
    "crps",
    "crps_normal",
    "log_score",
    "mae",
    "mae_given_wet",
    "pit",
    "randomized_pit",
    "rmse",
    "standard_error",
]
