"""`CrossValidation`: what `cross_validate` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from .. import scores


@dataclass(frozen=True)
class CrossValidation:
    """The prediction of every training row from the other folds. `cross_validate` has an example.

    All tensors are ``[n]``, in the order of the model's rows, and on its device.

    Attributes:
        observed: The targets.
        mean: The predictive mean of each target.
        variance: Its predictive variance, noise included.
        latent_mean: The posterior mean of the latent process at each row.
        latent_variance: Its posterior variance.
        folds: The fold or group of each row, counted from zero.
        note: What was approximated, if anything.
    """

    observed: Tensor = field(repr=False)
    mean: Tensor = field(repr=False)
    variance: Tensor = field(repr=False)
    latent_mean: Tensor = field(repr=False)
    latent_variance: Tensor = field(repr=False)
    folds: Tensor = field(repr=False)
    note: str
    # Sets of rows, each with its predictive distribution.
    _forecasts: list[tuple[Tensor, Distribution]] = field(repr=False)

    def _average(self, score: Callable[..., np.ndarray]) -> float:
        parts = (score(self.observed[rows], forecast).sum() for rows, forecast in self._forecasts)
        return float(sum(parts)) / len(self.observed)

    @property
    def rmse(self) -> float:
        """The root mean squared error of the predictive means."""
        return scores.rmse(self.observed, self.mean)

    @cached_property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the unit of the targets."""
        return self._average(scores.cases.crps)

    @cached_property
    def coverage(self) -> float:
        """The share of the targets in the central 90% interval, as in `scores.central_coverage`."""
        return self._average(scores.cases.covered)

    def summary(self) -> str:
        """Describe the folds and the scores, for printing. `cross_validate` has an example.

        Returns:
            The numbers of rows and folds, the RMSE, the CRPS and the coverage.
        """
        rows, count = len(self.folds), int(self.folds.max()) + 1
        lines = [
            f"Cross-validation of {rows:,} rows in {count:,} folds. {self.note}",
            f"  RMSE          {self.rmse:.4g}",
            f"  CRPS          {self.crps:.4g}",
            f"  90% coverage  {self.coverage:.3f}",
        ]
        return "\n".join(line.rstrip() for line in lines)
