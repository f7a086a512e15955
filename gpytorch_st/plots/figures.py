"""The plotting functions: forecasts over time, scores and calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from .common import axes_or_new, escape_dollars, select_rows

METRIC_NAMES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "brier": "Brier score",
    "log_score": "Log score",
    "coverage90": "90% coverage",
}


def fan_chart(
    forecast: pd.DataFrame,
    observations: pd.DataFrame,
    target: str,
    station: str,
    *,
    history: int = 21,
    ax: Axes | None = None,
) -> Axes:
    """Draw one station's median and 90% interval, with its observations before and during the forecast.

    Args:
        forecast: As `Forecaster.forecast` returns it.
        observations: As `stations.read` returns them.
        target: The column of ``observations`` that was forecast.
        station: The station's id.
        history: The number of days to show before the forecast.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from gpytorch_st import plots
        >>> days = pd.DataFrame({"station": "A", "date": pd.date_range("2020-01-01", periods=5)})
        >>> observations = days.assign(tmax=[3, 5, 4, 6, 5])
        >>> forecast = days.tail(2).assign(q05=2, q50=5, q95=8)
        >>> ax = plots.fan_chart(forecast, observations, "tmax", "A", ax=Figure().subplots())
        >>> ax.get_title()
        'Station A'
    """
    fan = select_rows(forecast, "station", station).sort_values("date")
    shown = observations["date"].between(fan["date"].min() - pd.Timedelta(days=history), fan["date"].max())
    seen = observations[shown & (observations["station"] == station)].sort_values("date")
    ax = axes_or_new(ax)
    # A band over a single day would have no width.
    band, width = (ax.fill_between, 0) if len(fan) > 1 else (ax.vlines, 8)
    band(fan["date"], fan["q05"], fan["q95"], color="C0", alpha=0.25, lw=width, label="90% interval")
    ax.plot(fan["date"], fan["q50"], "o-", color="C0", markersize=4, label="median")
    ax.plot(seen["date"], seen[target], ".-", color="black", linewidth=0.8, label="observed")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_ylabel(escape_dollars(target))
    ax.set_title(f"Station {station}", parse_math=False)
    ax.legend(frameon=False)
    return ax


def skill_by_lead(scores: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
    """Draw a score against the lead, one line for each model.

    Args:
        scores: A table with ``model``, ``lead``, ``metric`` and ``value``, with one row for each
            combination of the first three. A column ``se`` adds bars of one standard error.
        metric: The score to show.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from gpytorch_st import plots
        >>> scores = pd.DataFrame({"model": "gp", "lead": [1, 2], "metric": "rmse", "value": [2, 3]})
        >>> ax = plots.skill_by_lead(scores, ax=Figure().subplots())
        >>> ax.get_ylabel()
        'RMSE'
    """
    rows = select_rows(scores, "metric", metric)
    if rows.duplicated(["model", "lead"]).any():
        raise ValueError(f"scores has several {metric} values for one model and lead. Select one set first.")
    ax = axes_or_new(ax)
    # A model keeps its colour in the figures of metrics that another model lacks.
    models = list(scores["model"].unique())
    for model, line in rows.groupby("model", sort=False):
        line, number = line.sort_values("lead"), models.index(model)
        # Shift each model's line by a few points, so that equal scores do not hide each other.
        inches = 0.05 * (number - (len(models) - 1) / 2)
        beside = ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
        style: dict[str, Any] = {"color": f"C{number}", "transform": beside}
        ax.plot(line["lead"], line["value"], "o-", markersize=4, label=escape_dollars(model), **style)
        ax.update_datalim(line[["lead", "value"]])
        if "se" in line:
            known = line[line["se"] < float("inf")]
            low, high = known["value"] - known["se"], known["value"] + known["se"]
            ax.vlines(known["lead"], low, high, linewidth=1, **style)
            ax.update_datalim([*zip(known["lead"], low, strict=True), *zip(known["lead"], high, strict=True)])
    ax.autoscale_view()
    if metric == "coverage90":
        ax.axhline(0.9, color="0.5", linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="lead (days)", ylabel=METRIC_NAMES.get(metric, escape_dollars(metric)))
    ax.set_xlim(rows["lead"].min() - 0.4, rows["lead"].max() + 0.4)
    ax.legend(frameon=False)
    return ax


def pit_reliability(forecasts: pd.DataFrame, *, lead: int = 1, ax: Axes | None = None) -> Axes:
    """Draw the share of observations below each forecast quantile, which is diagonal if calibrated.

    Args:
        forecasts: A table with ``lead`` and ``pit`` (randomised, for rain), as in a `Backtest`.
            Each ``setting`` gets a line.
        lead: The lead to show, in days.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from gpytorch_st import plots
        >>> forecasts = pd.DataFrame({"lead": 1, "pit": [0.1, 0.4, 0.6, 0.9]})
        >>> ax = plots.pit_reliability(forecasts, ax=Figure().subplots())
        >>> ax.get_title()
        'PIT reliability at lead 1'
    """
    rows = select_rows(forecasts.dropna(subset="pit"), "lead", lead)
    levels = np.linspace(0, 1, 101)
    ax = axes_or_new(ax)
    for setting, group in rows.groupby("setting") if "setting" in rows else [("forecast", rows)]:
        below = np.searchsorted(np.sort(group["pit"]), levels, side="right") / len(group)
        ax.plot(levels, below, label=setting)
    ax.plot([0, 1], [0, 1], ":", color="0.3", label="calibrated")
    ax.set(xlabel="forecast quantile", ylabel="share of observations below it", xlim=(0, 1), ylim=(0, 1))
    ax.set_title(f"PIT reliability at lead {lead}")
    ax.legend(frameon=False)
    return ax


def correlation_by_distance(correlations: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the fitted correlation as lines and the empirical one as dots, in one colour for each lag.

    Args:
        correlations: A table with ``lag`` in days, ``distance`` in km, ``empirical`` and ``fitted``,
            as in a `Backtest`.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from gpytorch_st import plots
        >>> table = pd.DataFrame({"lag": 0, "distance": [10, 100], "empirical": [0.9, 0.5]})
        >>> table["fitted"] = [0.85, 0.55]
        >>> ax = plots.correlation_by_distance(table, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'distance (km)'
    """
    ax = axes_or_new(ax)
    for number, (lag, rows) in enumerate(correlations.sort_values("distance").groupby("lag")):
        ax.plot(rows["distance"], rows["fitted"], color=f"C{number}", label=f"lag {lag} d")
        ax.plot(rows["distance"], rows["empirical"], "o", color=f"C{number}", markersize=4)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(
        xlabel="distance (km)", ylabel="correlation", title="Fitted (lines) and empirical (dots) correlation"
    )
    ax.legend(frameon=False)
    return ax
