"""Predictive distributions, and the tables and samples made from them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor
from torch.distributions import Normal

from .._checks import check_count
from ..likelihoods import ZeroCensoredPowerNormal
from .limits import check_samples
from .process import tensor

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.05, 0.5, 0.95)
Marginals = Normal | ZeroCensoredPowerNormal


def marginals(loc: Tensor, scale: Tensor, power: float | None) -> Marginals:
    """Normal distributions, censored and raised to `power` unless that is None."""
    return Normal(loc, scale) if power is None else ZeroCensoredPowerNormal(loc, scale, tensor(power))


def name_columns(quantiles: Iterable[float], thresholds: Iterable[float]) -> tuple[dict[str, float], ...]:
    """Check levels and thresholds, and give each the name of its column."""
    levels, limits = (_numbers(quantiles, "quantiles"), _numbers(thresholds, "thresholds"))
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"quantiles must lie between 0 and 1, as 0.95 for 95%, unlike {levels}.")
    return (
        {f"q{'0' * (level < 0.1)}{100 * level:.12g}": level for level in levels},
        {f"p_above_{limit:.12g}": limit for limit in limits},
    )


def _numbers(values: Iterable[float], name: str) -> list[float]:
    try:
        numbers = np.ravel(list(values) if isinstance(values, Iterable) else values).astype(float)
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if isinstance(values, str) or not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite numbers, not {values!r}.")
    return numbers.tolist()


@dataclass(frozen=True)
class Prediction:
    """The observations to come. Later calls of `fit` or `update` do not change it.

    Attributes:
        index: `station`, `date` and `lead` of the `n` rows, place by place.
        distribution: Each row's distribution, in float64.
        baseline: The same from the fixed effects alone, without the Gaussian process.
        places: `station`, `lon` and `lat` of each place.
    """

    index: pd.DataFrame
    distribution: Marginals
    baseline: Marginals
    places: pd.DataFrame = field(repr=False)
    _covariance: Callable[[], Tensor] = field(repr=False)

    def _columns(self, quantiles: Iterable[float], thresholds: Iterable[float]) -> dict[str, np.ndarray]:
        levels, limits = name_columns(quantiles, thresholds)
        law = self.distribution
        columns = {"mean": law.mean, "sd": law.stddev}
        columns |= {name: law.icdf(tensor(level)) for name, level in levels.items()}
        if isinstance(law, ZeroCensoredPowerNormal):
            columns |= {"p_wet": law.p_wet} | {name: law.sf(limit) for name, limit in limits.items()}
        else:
            scores = {name: (law.loc - limit) / law.scale for name, limit in limits.items()}
            columns |= {name: torch.special.log_ndtr(z).exp() for name, z in scores.items()}
        return {name: values.numpy().copy() for name, values in columns.items()}

    def to_frame(
        self, quantiles: Iterable[float] = QUANTILES, thresholds: Iterable[float] = ()
    ) -> pd.DataFrame:
        """The table that `Forecaster.forecast` returns."""
        return pd.DataFrame({**dict(self.index.items()), **self._columns(quantiles, thresholds)})

    def to_xarray(
        self, quantiles: Iterable[float] = QUANTILES, thresholds: Iterable[float] = ()
    ) -> "xr.Dataset":
        """The same columns over `date` and `station`, with `lead`, `lon` and `lat` as coordinates."""
        import xarray as xr

        count = len(self.places)
        days = self.index.head(len(self.index) // count)
        return xr.Dataset(
            {
                name: (("date", "station"), values.reshape(count, -1).T)
                for name, values in self._columns(quantiles, thresholds).items()
            },
            {
                "date": days["date"].to_numpy(),
                "lead": ("date", days["lead"].to_numpy(), {"long_name": "days after the origin"}),
                "station": self.places["station"].to_numpy(dtype=object),
                "lon": ("station", self.places["lon"].to_numpy(), {"units": "degrees_east"}),
                "lat": ("station", self.places["lat"].to_numpy(), {"units": "degrees_north"}),
            },
        )

    def sample(self, num_samples: int, seed: int = 0) -> np.ndarray:
        """`[num_samples, n]` draws that keep the dependence between places and days."""
        num_samples, law = check_count(num_samples, "num_samples", 1), self.distribution
        check_samples(len(self.index), num_samples)
        noise = np.random.default_rng(check_count(seed, "seed", 0)).standard_normal(
            (num_samples, len(self.index))
        )
        covariance = self._covariance()
        sd = covariance.diagonal().sqrt()
        root = psd_safe_cholesky(covariance / sd / sd.unsqueeze(1), max_tries=6)
        values = law.loc + law.scale * (torch.from_numpy(noise) @ root.mT)
        return (
            values.clamp_min(0) ** law.power if isinstance(law, ZeroCensoredPowerNormal) else values
        ).numpy()
