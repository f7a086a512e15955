"""The unit of work: all forecasts from the origins between two refits."""

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution, Normal

from ...likelihoods import ZeroCensoredPowerNormal
from ..forecaster import Forecaster
from .persistence import persistence
from .plan import Plan

Arrays = dict[str, np.ndarray]


def run_period(forecaster: Forecaster, rows: pd.DataFrame, plan: Plan, number: int) -> Arrays:
    """Forecast from each origin of a period.

    A refit starts from the first fit, not from the previous one, so periods can run in any order.

    Args:
        forecaster: The fit to the days before the backtest. It is changed.
        rows: All observations, sorted by date.
        plan: The design.
        number: Which of its periods to run.

    Returns:
        `gp` and `regression`, `[parameters, origins, stations, leads]`, and `persistence`,
        `[origins, stations]`.
    """
    origins, fitted_until = plan.periods[number], plan.periods[0][0]
    if plan.refit and number > 0:
        fitted_until = origins[0]
        forecaster.fit(plan.known(rows, fitted_until), progress=False, warm=True)
    known, places = plan.known(rows, origins[-1]), locate(rows, plan, origins[0])
    later = known[known["date"] > fitted_until]
    gp, regression, done = [], [], 0
    for origin, stop in zip(origins, later["date"].searchsorted(origins, side="right"), strict=True):
        if stop > done:
            forecaster.update(later.iloc[done:stop])
        done = stop
        prediction = forecaster.predict(plan.horizon, at=places, origin=origin)
        gp.append(_parameters(prediction.distribution))
        regression.append(_parameters(prediction.baseline))
    shape = (-1, len(origins), len(places), plan.horizon)
    return {
        "gp": np.stack(gp, axis=1).reshape(shape),
        "regression": np.stack(regression, axis=1).reshape(shape),
        "persistence": persistence(known, plan.target, places, origins),
    }


def locate(rows: pd.DataFrame, plan: Plan, origin: pd.Timestamp) -> pd.DataFrame:
    """The stations to forecast, with their position and other columns as last given by `origin`."""
    past = rows[rows["date"] <= origin].drop(columns=["date", plan.target])
    return past.groupby("station").last().loc[plan.stations("observed", "withheld")].reset_index()


def distribution(parameters: np.ndarray) -> Distribution:
    """The forecasts that `[2, n]` or, for rain, `[3, n]` stored parameters describe."""
    tensors = torch.from_numpy(np.ascontiguousarray(parameters))
    return Normal(tensors[0], tensors[1]) if len(tensors) == 2 else ZeroCensoredPowerNormal(*tensors)


def _parameters(forecast: Distribution) -> np.ndarray:
    names = ("loc", "scale") if isinstance(forecast, Normal) else ("loc", "scale", "power")
    return np.stack([getattr(forecast, name).detach().cpu().double().numpy() for name in names])
