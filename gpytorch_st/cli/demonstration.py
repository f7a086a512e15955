"""Fit two years of a simulated network, then forecast from each day of the next two months."""

import time
from pathlib import Path

from .. import plots, scores, stations
from .._files import replacing

# isort: split
# These come after `plots` and `stations`, whose import errors name the extra to install.
import pandas as pd
from matplotlib.figure import Figure

_TRAINING_DAYS, _ORIGINS, _HORIZON = 730, 60, 5


def demonstrate(num_stations: int, seed: int, out: Path) -> None:
    """Run the demonstration, print its scores and save its figure to ``out``."""
    rows = stations.simulated_network(num_stations, _TRAINING_DAYS + _ORIGINS - 1 + _HORIZON, seed)
    origins = pd.date_range(rows["date"].min() + pd.Timedelta(days=_TRAINING_DAYS - 1), periods=_ORIGINS)
    training = rows[rows["date"] <= origins[0]]
    print(f"Fitting {len(training):,} simulated daily maximum temperatures at {num_stations} stations.")
    print("The first run also compiles the numerical loops.", flush=True)
    start = time.perf_counter()
    # The simulated weather has no advection, so the default preset's larger model would not help.
    forecaster = stations.Forecaster("tmax", preset="paper", covariates=()).fit(training)
    print(f"{forecaster.summary()} It took {time.perf_counter() - start:.1f} s.\n")
    print(f"Forecasting from each of the next {_ORIGINS} days; errors in °C.", flush=True)

    forecasts = []
    for origin in origins:
        today = rows[rows["date"] == origin]
        if today.empty:
            continue
        forecast = forecaster.update(today).forecast(_HORIZON)
        latest = rows[rows["date"] <= origin].groupby("station")["tmax"].last()
        forecasts.append(forecast.assign(persistence=forecast["station"].map(latest)))
    table = _score(pd.concat(forecasts).merge(rows, on=["station", "date"]))
    _print(table)
    with replacing(out) as path:
        _draw(forecasts[-1], rows, table).savefig(path, dpi=130)
    print(f"\nSaved {out}.")


def _score(verified: pd.DataFrame) -> pd.DataFrame:
    records = []
    for lead, rows in verified.groupby("lead"):
        truth = rows["tmax"]
        records += [
            ("gp", lead, "rmse", scores.rmse(truth, rows["mean"])),
            ("gp", lead, "crps", scores.crps_normal(truth, rows["mean"], rows["sd"])),
            ("gp", lead, "coverage90", scores.coverage(truth, rows["q05"], rows["q95"])),
            ("persistence", lead, "rmse", scores.rmse(truth, rows["persistence"])),
            ("persistence", lead, "crps", scores.mae(truth, rows["persistence"])),
        ]
    return pd.DataFrame(records, columns=["model", "lead", "metric", "value"])


def _print(table: pd.DataFrame) -> None:
    print("lead   RMSE  persistence  ratio   CRPS  persistence  in 90% interval")
    for lead, row in table.pivot(index="lead", columns=["model", "metric"], values="value").iterrows():
        gp, naive = row["gp"], row["persistence"]
        print(
            f"{lead:4d} {gp['rmse']:6.2f} {naive['rmse']:12.2f} {gp['rmse'] / naive['rmse']:6.2f} "
            f"{gp['crps']:6.2f} {naive['crps']:12.2f} {gp['coverage90']:16.1%}"
        )


def _draw(forecast: pd.DataFrame, rows: pd.DataFrame, table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    figure.suptitle("Daily maximum temperature (°C) on a simulated network")
    left, middle, right = figure.subplots(1, 3)
    plots.forecast_map(forecast, rows, units="°C", ax=left)
    plots.fan_chart(forecast, rows, "tmax", forecast["station"].iloc[0], ax=middle)
    plots.skill_by_lead(table, ax=right).set_title(f"Error over {_ORIGINS} daily forecasts")
    return figure
