"""The figures of a backtest."""

import io
import warnings
from typing import TYPE_CHECKING, NamedTuple

from ... import plots
from ...plots.skill import METRIC_NAMES
from ..reading.units import QUANTITIES

# isort: split
# After the package's own import, whose error names the extra to install.
import pandas as pd
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from .result import Backtest

_TEXTS = {
    "skill": ("Skill by lead", "The scores of the tables, with bars of one standard error."),
    "reliability": (
        "Calibration",
        "Calibrated forecasts follow the diagonal. A line above it means forecasts that are too high, one "
        "below it too low; one that is flatter than the diagonal in the middle means too narrow intervals.",
    ),
    "maps": ("Maps", "The last one-day forecast, and each station's errors over the whole backtest."),
    "fan_chart": (
        "Example forecasts",
        "The last forecast with all its leads, at a typical station: one whose error is the median.",
    ),
    "correlation": (
        "Correlation",
        "How alike the departures from the mean are at two stations, on the same day (lag 0) and days "
        "apart, in the data before the backtest.",
    ),
}


class Picture(NamedTuple):
    """A finished figure."""

    name: str
    title: str
    caption: str
    png: bytes


def pictures(result: "Backtest") -> list[Picture]:
    """Draw every figure that the result has the data for."""
    drawings = {"skill": _skill, "reliability": _reliability, "maps": _maps, "fan_chart": _fans}
    if len(result.correlations):
        drawings["correlation"] = _correlation
    return [Picture(name, *_TEXTS[name], _png(draw(result))) for name, draw in drawings.items()]


def metric_name(metric: str, result: "Backtest") -> str:
    """A score's name for readers, with its unit if it has one."""
    name = METRIC_NAMES[metric]
    return _with_unit(name, result) if metric in ("rmse", "mae", "crps") else name


def _with_unit(label: str, result: "Backtest") -> str:
    quantity = QUANTITIES.get(str(result.design["target"]))
    return f"{label} ({quantity.base.replace('C', '°C')})" if quantity else label


def _png(figure: Figure) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the report's text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def _skill(result: "Backtest") -> Figure:
    settings, metrics = (result.scores[name].unique() for name in ("setting", "metric"))
    figure = Figure(figsize=(13, 0.6 + 2.8 * len(settings)), layout="constrained")
    grid = figure.subplots(len(settings), len(metrics), sharex=True, sharey="col", squeeze=False)
    for row, setting in zip(grid, settings, strict=True):
        scores = result.scores[result.scores["setting"] == setting]
        for ax, metric in zip(row, metrics, strict=True):
            if (scores["metric"] == metric).any():
                plots.skill_by_lead(scores, metric, ax=ax).legend().remove()
            ax.set(ylabel="", xlabel="lead (days)" if setting == settings[-1] else "")
        row[0].set_ylabel(f"{setting} stations", fontsize="large")
    for ax, metric in zip(grid[0], metrics, strict=True):
        ax.set_title(metric_name(metric, result))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    return figure


def _reliability(result: "Backtest") -> Figure:
    leads = sorted({result.scores["lead"].min(), result.scores["lead"].max()})
    figure = Figure(figsize=(4.6 * len(leads), 4.4), layout="constrained")
    for ax, lead in zip(figure.subplots(1, len(leads), squeeze=False)[0], leads, strict=True):
        plots.pit_reliability(result.forecasts, lead=lead, ax=ax)
    return figure


def _maps(result: "Backtest") -> Figure:
    figure, forecasts = Figure(figsize=(14, 4.2), layout="constrained"), result.forecasts
    left, middle, right = figure.subplots(1, 3)
    last = forecasts[forecasts["origin"] == forecasts["origin"].max()]
    plots.forecast_map(last, result.stations, column="p_wet" if "p_wet" in last else "mean", ax=left)
    plots.error_map(forecasts, result.stations, ax=middle)
    plots.error_map(forecasts, result.stations, metric="bias", ax=right)
    # The colour bars follow the maps.
    for bar in figure.axes[3 + ("p_wet" in last) :]:
        bar.set_ylabel(_with_unit(bar.get_ylabel(), result))
    for ax in middle, right:
        ax.set_ylabel("")
    return figure


def _fans(result: "Backtest") -> Figure:
    forecasts, target = result.forecasts, str(result.design["target"])
    verified = forecasts.dropna(subset="observed")
    settings = verified.groupby("setting")
    figure = Figure(figsize=(6.5 * len(settings), 4), layout="constrained")
    for ax, (setting, rows) in zip(
        figure.subplots(1, len(settings), squeeze=False)[0], settings, strict=True
    ):
        errors = (rows["mean"] - rows["observed"]).abs().groupby(rows["station"]).mean().sort_values()
        station = errors.index[len(errors) // 2]
        own = forecasts[forecasts["station"] == station]
        origin = own["origin"][own["lead"] == own["lead"].max()].max()
        daily = own[own["lead"] == 1]
        seen = pd.DataFrame({"station": station, "date": daily["date"], target: daily["observed"]})
        plots.fan_chart(own[own["origin"] == origin], seen, target, station, ax=ax)
        ax.set_title(f"Station {station} ({setting})", parse_math=False)
        ax.set_ylabel(_with_unit(ax.get_ylabel(), result))
    return figure


def _correlation(result: "Backtest") -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    plots.correlation_by_distance(result.correlations, ax=figure.subplots())
    return figure
