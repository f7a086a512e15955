"""The plotting functions: forecasts, maps of errors, scores and calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import ScaledTranslation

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
    fan = _select(forecast, "station", station).sort_values("date")
    shown = observations["date"].between(fan["date"].min() - pd.Timedelta(days=history), fan["date"].max())
    seen = observations[shown & (observations["station"] == station)].sort_values("date")
    ax = _axes(ax)
    # A band over a single day would have no width.
    band, width = (ax.fill_between, 0) if len(fan) > 1 else (ax.vlines, 8)
    band(fan["date"], fan["q05"], fan["q95"], color="C0", alpha=0.25, lw=width, label="90% interval")
    ax.plot(fan["date"], fan["q50"], "o-", color="C0", markersize=4, label="median")
    ax.plot(seen["date"], seen[target], ".-", color="black", linewidth=0.8, label="observed")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_ylabel(_escape_dollars(target))
    ax.set_title(f"Station {station}", parse_math=False)
    ax.legend(frameon=False)
    return ax


def forecast_map(
    forecast: pd.DataFrame,
    places: pd.DataFrame,
    *,
    lead: int = 1,
    column: str = "mean",
    ax: Axes | None = None,
) -> Axes:
    """Colour each place by its forecast at one lead.

    Args:
        forecast: As `Forecaster.forecast` returns it.
        places: A table with ``station``, ``lon`` and ``lat``; the observations will do.
        lead: The lead to show, in days.
        column: The column of ``forecast`` to show.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from gpytorch_st import plots
        >>> places = pd.DataFrame({"station": ["A", "B"], "lon": [-90, -89], "lat": [40, 41]})
        >>> forecast = places.assign(date=pd.Timestamp("2020-01-02"), lead=1, mean=[4.0, 2.5])
        >>> ax = plots.forecast_map(forecast, places, ax=Figure().subplots())
        >>> ax.get_title()
        'Forecast for 2020-01-02'
    """
    rows = _select(forecast, "lead", lead)
    title = f"Forecast for {rows['date'].max():%Y-%m-%d}"
    label = "probability of rain" if column == "p_wet" else column
    return _station_map(rows.set_index("station")[column], places, label, title, ax, cmap="viridis")


def error_map(
    forecasts: pd.DataFrame,
    places: pd.DataFrame,
    *,
    lead: int = 1,
    metric: str = "rmse",
    ax: Axes | None = None,
) -> Axes:
    """Colour each station by the error of its forecasts, and ring the withheld ones.

    Args:
        forecasts: A table with ``station``, ``lead``, ``mean``, ``observed`` and optionally ``setting``,
            as in a `Backtest`.
        places: A table with ``station``, ``lon`` and ``lat``.
        lead: The lead to show, in days.
        metric: ``"rmse"``, or ``"bias"`` for the mean of forecast minus observation.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> from matplotlib.figure import Figure
        >>> from gpytorch_st import plots
        >>> places = pd.DataFrame({"station": ["A", "B"], "lon": [-90, -89], "lat": [40, 41]})
        >>> forecasts = places.assign(lead=1, mean=[4.0, 2.5], observed=[5.0, 2.0])
        >>> ax = plots.error_map(forecasts, places, metric="bias", ax=Figure().subplots())
        >>> ax.get_title()
        'Bias at lead 1'
    """
    if metric not in ("rmse", "bias"):
        raise ValueError(f"metric must be 'rmse' or 'bias', not {metric!r}.")
    rows = _select(forecasts.dropna(subset="observed"), "lead", lead)
    error, title = rows["mean"] - rows["observed"], f"{'RMSE' if metric == 'rmse' else 'Bias'} at lead {lead}"
    if metric == "rmse":
        values = (error**2).groupby(rows["station"]).mean() ** 0.5
        ax = _station_map(values, places, "RMSE", title, ax, cmap="YlOrRd")
    else:
        values = error.groupby(rows["station"]).mean()
        ax = _station_map(
            values, places, "forecast − observed", title, ax, cmap="RdBu_r", norm=CenteredNorm()
        )
    if "setting" in rows and (withheld := rows["setting"] == "withheld").any():
        dots: Any = ax.collections[-1]
        x, y = dots.get_offsets()[values.index.isin(rows["station"][withheld])].T
        ax.scatter(x, y, s=2 * dots.get_sizes(), facecolors="none", edgecolors="black", linewidths=0.8)
        ax.set_title(f"{title} (withheld stations ringed)")
    return ax


def _station_map(
    values: pd.Series, places: pd.DataFrame, label: str, title: str, ax: Axes | None, **colours: Any
) -> Axes:
    """Draw a coloured dot for each of ``values``, which is indexed by station."""
    positions = places.groupby("station")[["lon", "lat"]].last().reindex(values.index)
    if (unknown := positions.isna().any(axis=1)).any():
        raise ValueError(f"places has no lon and lat for station {unknown.idxmax()!r}. Add a row for it.")
    lon, lat = positions.to_numpy().T
    # Longitudes from 0 to 360 keep a network that crosses the date line in one piece.
    lon = lon % 360 if np.ptp(lon % 360) < np.ptp(lon) - 1 else lon
    ax = _axes(ax)
    size = float(np.clip(8000 / len(values), 5, 55))
    dots = ax.scatter(lon, lat, c=values, edgecolors="0.5", linewidths=size / 150, s=size, **colours)
    ax.figure.colorbar(dots, ax=ax, label=_escape_dollars(label))
    ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.1), adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda degrees, _: f"{(degrees + 180) % 360 - 180:g}".replace("-", "−"))
    )
    ax.set(xlabel="longitude", ylabel="latitude", title=title)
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
    rows = _select(scores, "metric", metric)
    if rows.duplicated(["model", "lead"]).any():
        raise ValueError(f"scores has several {metric} values for one model and lead. Select one set first.")
    ax = _axes(ax)
    # A model keeps its colour in the figures of metrics that another model lacks.
    models = list(scores["model"].unique())
    for model, line in rows.groupby("model", sort=False):
        line, number = line.sort_values("lead"), models.index(model)
        # Shift each model's line by a few points, so that equal scores do not hide each other.
        inches = 0.05 * (number - (len(models) - 1) / 2)
        beside = ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
        style: dict[str, Any] = {"color": f"C{number}", "transform": beside}
        ax.plot(line["lead"], line["value"], "o-", markersize=4, label=_escape_dollars(model), **style)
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
    ax.set(xlabel="lead (days)", ylabel=METRIC_NAMES.get(metric, _escape_dollars(metric)))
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
    rows = _select(forecasts.dropna(subset="pit"), "lead", lead)
    levels = np.linspace(0, 1, 101)
    ax = _axes(ax)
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
    ax = _axes(ax)
    for number, (lag, rows) in enumerate(correlations.sort_values("distance").groupby("lag")):
        ax.plot(rows["distance"], rows["fitted"], color=f"C{number}", label=f"lag {lag} d")
        ax.plot(rows["distance"], rows["empirical"], "o", color=f"C{number}", markersize=4)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(
        xlabel="distance (km)", ylabel="correlation", title="Fitted (lines) and empirical (dots) correlation"
    )
    ax.legend(frameon=False)
    return ax


def _axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    # Importing pyplot picks a backend, which callers with their own figure do not need.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _select(table: pd.DataFrame, column: str, value: object) -> pd.DataFrame:
    """Return the rows with this value. Finding none is an error, as an empty figure would hide a typo."""
    rows = table[table[column] == value]
    if rows.empty:
        some = ", ".join(map(repr, table[column].unique().tolist()[:8]))
        raise ValueError(f"No row has {column} {value!r}. Choose one that occurs, such as {some}.")
    return rows


def _escape_dollars(text: object) -> str:
    """Escape dollar signs, which would make Matplotlib read a user's label as a formula."""
    return str(text).replace("$", r"\$")
