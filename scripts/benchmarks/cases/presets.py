"""What the forecaster's default preset costs against the paper's."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

import gpytorch_st as gst
from gpytorch_st import stations

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..models import gneiting
from ..options import quick
from ..registry import case
from .backtests import PRESETS, Scores, _table


@case
def preset_fit(bench: Bench) -> Iterator[Figure]:
    """The time of the default fit on all NOAA temperatures, over that of the paper's."""
    rows = data.noaa().first_days(12) if bench.quick else data.noaa()
    paper, default = (bench.ours(fit, rows, preset=preset) for preset in PRESETS)
    label = f"Time of the default fit over the paper preset's {paper.seconds:.3g} s: {rows}"
    yield Figure(label, default.seconds / paper.seconds, at_most=5, ours=default)


@case
@quick(places=15, days=40)
def no_drift(bench: Bench, places: int = 100, days: int = 1095) -> Iterator[Figure]:
    """What the defaults lose on a simulated network that follows the paper's model."""
    rows = data.points(places * days, days, network=True)
    paper, default = (bench.value(simulated_backtest, rows, preset=preset) for preset in PRESETS)
    for setting in ("observed", "withheld"):
        for metric in ("rmse", "crps"):
            losses = [
                default[key] / paper[key] - 1
                for key in sorted(paper)
                if key[:2] + key[3:] == ("gp", setting, metric)
            ]
            listed = " ".join(f"{loss:+.2%}" for loss in losses)
            label = f"Largest loss in {metric.upper()}, {setting} (by lead {listed})"
            yield Figure(f"{label}: {places} stations, {days} days", max(losses), "{:+.2%}", at_most=0.01)


def fit(span: data.Data, preset: str) -> Job:
    """Fit a forecaster to the NOAA days that `span` covers."""
    rows = _table(span)
    return lambda: stations.Forecaster("tmax", preset=preset).fit(rows, progress=False).summary()


def simulated_backtest(rows: data.Data, preset: str) -> Job:
    """Draw temperatures over ten degrees square, and backtest the last third of the days without refits."""
    from gpytorch_st.stations.projection import Projection

    lon, lat, day = rows.x[:, 0] * 10 - 100, rows.x[:, 1] * 10 + 35, rows.x[:, 2]
    first = day == 0
    x = np.column_stack([Projection.around(lon[first], lat[first])(lon, lat), day])
    field = gst.simulate(gneiting(data.WEATHER), torch.tensor(x), num_neighbors=60, seed=0).cpu().numpy()
    noise = np.random.default_rng(1).normal(0, data.WEATHER["noise"] ** 0.5, len(day))
    mean = 18 - 0.7 * (lat - 40) - 12 * np.cos(2 * np.pi * (day - 15) / 365.25)
    dates = pd.Timestamp("2001-01-01") + pd.to_timedelta(day, unit="D")
    names = [f"S{number}" for number in pd.factorize(lon)[0]]
    table = pd.DataFrame(
        {"station": names, "date": dates, "lon": lon, "lat": lat, "tmax": mean + field + noise}
    )

    def job() -> Scores:
        result = stations.backtest(
            table, "tmax", dates[len(dates) * 2 // 3], refit=None, progress=False, preset=preset
        )
        return result.scores.set_index(["model", "setting", "lead", "metric"])["value"].to_dict()

    return job
