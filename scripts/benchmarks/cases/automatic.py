"""The regressor's choice of a covariance, on public data that follow no one model."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..options import quick
from ..registry import case
from .grid import field

# The RMSE that "auto" must reach.
_TARGETS = {"pm10": 6.0, "irish-wind": 0.482}
_IRISH_STATIONS, _PAST_DAYS = 11, 3


def _split(name: str, rows: data.Data) -> tuple[data.Data, data.Data]:
    """The training rows and the test rows. PM10 is tested on its training rows, a station at a time."""
    numbers = np.arange(len(rows.y))
    test = numbers >= len(numbers) * 5 // 9 if name == "irish-wind" else numbers % 10 == 9
    parts = [replace(rows, x=rows.x[kept], y=rows.y[kept]) for kept in (~test, test)]
    return (rows, rows) if name == "pm10" else (parts[0], parts[1])


def _forecast_rmse(regressor: Any, test: data.Data) -> float:
    """The mean of the stations' RMSEs one day ahead, given the last three days."""
    import torch

    model, count = regressor.model_, _IRISH_STATIONS * _PAST_DAYS
    with torch.no_grad():
        joint = regressor.kernel_(torch.tensor(test.x[: count + _IRISH_STATIONS])).to_dense().numpy()
        noise, level = model.likelihood.noise.item(), model.mean_module.constant.item()
    weights = np.linalg.solve(joint[:count, :count] + noise * np.eye(count), joint[:count, count:])
    days = test.y.reshape(-1, _IRISH_STATIONS) - regressor.y_mean_ - level * regressor.y_scale_
    past = np.hstack([days[lag : lag - _PAST_DAYS] for lag in range(_PAST_DAYS)])
    return float(np.sqrt(np.square(past @ weights - days[_PAST_DAYS:]).mean(0)).mean())


def regression(rows: data.Data, name: str, kernel: str | None) -> Job:
    """Fit the regressor, and return the time of the fit, the RMSE of the data's protocol, and the choice."""
    import gpytorch_st as gst

    train, test = _split(name, rows)

    def job() -> tuple[float, float, str]:
        start, objective = time.perf_counter(), "forecast" if name == "irish-wind" else "likelihood"
        regressor = gst.SpaceTimeRegressor(kernel=kernel, objective=objective).fit(train.x, train.y)
        seconds, choice = time.perf_counter() - start, str(regressor.selection_).splitlines()[0]
        if name == "pm10":
            return (
                seconds,
                regressor.y_scale_ * gst.cross_validate(regressor.model_, groups=train.x[:, :2]).rmse,
                choice,
            )
        if name == "irish-wind":
            return seconds, _forecast_rmse(regressor, test), choice
        return seconds, gst.scores.rmse(test.y, regressor.predict(test.x)), choice

    return job


def peer_regression(rows: data.Data, function: str) -> Job:
    """Fit one of GPBoost's space-time models to the Jason-3 track, and return the RMSE."""
    import gpboost

    train, test = _split("jason3", rows)

    def job() -> float:
        # Its neighbours are the nearest, so time is scaled to about the satellite's speed in km a day.
        x, new = (np.roll(part.x, 1, axis=1) * [6e5, 1, 1, 1] / 1000 for part in (train, test))
        approximation = "vecchia_euclidean" if function == "space_time_gneiting" else "vecchia"
        model = gpboost.GPModel(gp_coords=x, cov_function=function, gp_approx=approximation, num_neighbors=30)
        model.fit(train.y, X=np.ones((len(x), 1)))
        predicted = model.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)))["mu"]
        return float(np.sqrt(np.square(predicted - test.y).mean()))

    return job


_SETS = {
    "pm10": data.pm10,
    "irish-wind": data.irish_wind,
    "jason3": data.jason3_on_globe,
    "simulated": lambda: field(10_000, "network", "gaussian")[0],
}


@case
@quick(sets=("simulated",))
def automatic(bench: Bench, sets: tuple[str, ...] = tuple(_SETS)) -> Iterator[Figure]:
    """`SpaceTimeRegressor(kernel="auto")` against the default: RMSE and the time of the fit."""
    for name in sets:
        rows = _SETS[name]().head(300) if bench.quick else _SETS[name]()
        (plain_time, plain, _), (seconds, rmse, choice) = (
            bench.once(regression, rows, name=name, kernel=kernel).value for kernel in (None, "auto")
        )
        target = _TARGETS.get(name, plain * (1.005 if name == "simulated" else 1))
        yield Figure(f"RMSE of the default: {rows}, {plain_time:.1f} s", plain, "{:.4f}")
        yield Figure(f"RMSE of auto, {seconds:.1f} s. {choice}", rmse, "{:.4f}", at_most=target)
        yield Figure("Its time in plain fits", seconds / plain_time, at_most=10)


@case
def jason3_peer(
    bench: Bench, functions: tuple[str, ...] = ("matern_space_time", "space_time_gneiting")
) -> Iterator[Figure]:
    """The RMSE of GPBoost's space-time models on the Jason-3 data of `automatic`."""
    rows = data.jason3_on_globe().head(200) if bench.quick else data.jason3_on_globe()
    for function in functions:
        run = bench.peer(peer_regression, rows, function=function)
        yield Figure(f"RMSE of {function}", None if run.stopped else run.value, "{:.4f}", peer=run)
