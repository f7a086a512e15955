"""The figures of a backtest."""

import io
import warnings
from typing import TYPE_CHECKING, NamedTuple

from ... import plots

# isort: split
# After the package's own import, whose error names the extra to install.
import pandas as pd
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from .result import Backtest


class Picture(NamedTuple):
    """A finished figure."""

    name: str
    caption: str
    png: bytes


def pictures(result: "Backtest") -> list[Picture]:
    """Draw every figure that the result has the data for."""
    figures = [
        ("skill", "Scores by lead, with bars of one standard error.", _skill(result)),
        ("reliability", "Calibrated forecasts follow the diagonal.", _reliability(result)),
        ("maps", "The last forecast, and each station's error over the backtest.", _maps(result)),
        (
            "fan_chart",
            "The last full forecast at the station of median error in each setting.",
            _fans(result),
        ),
    ]
    if len(result.correlations):
        figure = Figure(figsize=(7, 4.4), layout="constrained")
        plots.correlation_by_distance(result.correlations, ax=figure.subplots())
        figures.append(("correlation", "Departures from the mean, in the days before the backtest.", figure))
    return [Picture(name, caption, _png(figure)) for name, caption, figure in figures]


def _png(figure: Figure) -> bytes:
    with io.BytesIO() as buffer, warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the report's text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def _skill(result: "Backtest") -> Figure:
    settings, metrics = (result.scores[name].unique() for name in ("setting", "metric"))
    figure = Figure(figsize=(2.8 * len(metrics), 3.2 * len(settings)), layout="constrained")
    for row, setting in zip(
        figure.subplots(len(settings), len(metrics), sharey="col", squeeze=False), settings, strict=True
    ):
        scores = result.scores[result.scores["setting"] == setting]
        for ax, metric in zip(row, metrics, strict=True):
            if (scores["metric"] == metric).any():
                plots.skill_by_lead(scores, metric, ax=ax).set_title(f"{setting} stations")
                ax.legend().remove()
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure


def _reliability(result: "Backtest") -> Figure:
    leads = sorted({result.scores["lead"].min(), result.scores["lead"].max()})
    figure = Figure(figsize=(4.6 * len(leads), 4.4), layout="constrained")
    for ax, lead in zip(figure.subplots(1, len(leads), squeeze=False)[0], leads, strict=True):
        plots.pit_reliability(result.forecasts, lead=lead, ax=ax)
    return figure


def _maps(result: "Backtest") -> Figure:
    figure, forecasts = Figure(figsize=(16, 4.4), layout="constrained"), result.forecasts
    left, middle, right = figure.subplots(1, 3)
    last = forecasts[forecasts["origin"] == forecasts["origin"].max()]
    plots.forecast_map(last, result.stations, column="p_wet" if "p_wet" in last else "mean", ax=left)
    plots.error_map(forecasts, result.stations, ax=middle)
    plots.error_map(forecasts, result.stations, metric="bias", ax=right)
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
    return figure
