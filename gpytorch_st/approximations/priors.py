"""The priors' part in an objective."""

from typing import Any

import gpytorch
from torch import Tensor


def add_priors(
    objective: gpytorch.mlls.MarginalLogLikelihood, per_row: Tensor, rows: int, inputs: Any
) -> Tensor:
    """Add the model's log priors and added loss terms, divided by all its ``rows``, to a mean log score."""
    return gpytorch.mlls.ExactMarginalLogLikelihood._add_other_terms(objective, per_row * rows, inputs) / rows
