"""Backtests of temperature, wind and PM10, with and without screening, on clean and on spoilt data."""

import warnings
from collections.abc import Iterator

import numpy as np

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..options import quick
from ..registry import case

# Each target's file, and the first and the last day to forecast.
_SETS = {
    "tmax": ("noaa_central_us_1990_1993.csv.gz", "1992-01-01", "1992-06-30"),
    "wind": ("irish_wind_1961_1978.csv.gz", "1978-01-01", "1978-12-31"),
    "pm10": ("germany_pm10_2005.csv.gz", "2005-07-01", "2005-12-31"),
}


def one_day_ahead(_: data.Data, target: str, screen: bool, spoilt: bool, small: bool) -> Job:
    """Backtest with one fit. A spoilt value in a thousand is 30 °C off, or ten times too large."""
    from gpytorch_st import stations

    name, start, end = _SETS[target]
    rows = stations.read(data.path_of(name))
    rows = rows[rows["date"] <= end]
    if small:
        days = rows["date"].unique()
        rows, start = rows[rows["date"] >= days[-15]], days[-2]
    y, random = rows[target], np.random.default_rng(0)
    wild = y + random.choice([-30, 30], len(y)) if target == "tmax" else 10 * y
    rows = rows.assign(**{target: y.mask(spoilt & (random.random(len(y)) < 1e-3), wild)})

    def job() -> dict[str, float]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = stations.backtest(rows, target, start, horizon=1, holdout=0, refit=None, screen=screen)
        words = [str(warning.message).split() for warning in caught]
        left_out = sum(int(each[2].replace(",", "")) for each in words if each[:2] == ["Left", "out"])
        table = result.table().loc[1]
        return {**table["crps"], **table.loc["gp"], "left out": left_out, "values": int(y.count())}

    return job


@case
@quick(targets=("pm10",))
def screening(bench: Bench, targets: tuple[str, ...] = tuple(_SETS)) -> Iterator[Figure]:
    """What screening costs on clean data and saves on spoilt data, and the skill for amounts."""
    for target in targets:
        options = {"target": target, "small": bench.quick}
        clean, unscreened, spoilt = (
            bench.once(one_day_ahead, data.noaa().first_days(1), screen=screen, spoilt=wild, **options).value
            for screen, wild in [(True, False), (False, False), (True, True)]
        )
        label = f"{target} CRPS (persistence {clean['persistence']:.3f}, mean {clean['regression']:.3f})"
        yield Figure(label, clean["crps"], "{:.3f}", at_most=min(clean["persistence"], clean["regression"]))
        yield Figure("Coverage of the 90% interval", clean["coverage90"], "{:.1%}", 0.87, 0.93)
        yield Figure(
            f"Left out of {clean['values']:,}", clean["left out"], "{}", at_most=clean["values"] / 2000
        )
        for score in "crps", "rmse":
            change = clean[score] / unscreened[score] - 1
            yield Figure(f"Change of {score} by screening", change, "{:+.2%}", at_most=0.005)
            change = spoilt[score] / clean[score] - 1
            yield Figure(f"Change of {score} by wild values", change, "{:+.2%}", at_most=0.02)
