"""Maps of forecasts and of their errors at stations, with an outline of the land."""

from typing import Any

import contourpy
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from .common import axes_or_new, escape_dollars, select_rows

# The coast is traced on a grid with this many cells each way, none smaller than the source's in degrees.
_CELLS, _FINEST = 600, 1 / 36


def forecast_map(
    forecast: pd.DataFrame,
    places: pd.DataFrame,
    *,
    lead: int = 1,
    column: str = "mean",
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each place by its forecast at one lead.

    Args:
        forecast: As `Forecaster.forecast` returns it.
        places: A table with ``station``, ``lon`` and ``lat``; the observations will do.
        lead: The lead to show, in days.
        column: The column of ``forecast`` to show.
        units: The unit for the colour bar. By default, the one that a forecaster or a backtest recorded.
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
    rows = select_rows(forecast, "lead", lead)
    title = f"Forecast for {rows['date'].max():%Y-%m-%d}"
    label = "probability of rain" if column == "p_wet" else column
    label = label if column.startswith("p_") else _with_units(label, forecast, units)
    return _station_map(rows.set_index("station")[column], places, label, title, ax, cmap="viridis")


def error_map(
    forecasts: pd.DataFrame,
    places: pd.DataFrame,
    *,
    lead: int = 1,
    metric: str = "rmse",
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each station by the error of its forecasts, and ring the withheld ones.

    Args:
        forecasts: A table with ``station``, ``lead``, ``mean``, ``observed`` and optionally ``setting``,
            as in a `Backtest`.
        places: A table with ``station``, ``lon`` and ``lat``.
        lead: The lead to show, in days.
        metric: ``"rmse"``, or ``"bias"`` for the mean of forecast minus observation.
        units: The unit for the colour bar. By default, the one that a forecaster or a backtest recorded.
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
    rows = select_rows(forecasts.dropna(subset="observed"), "lead", lead)
    error, title = rows["mean"] - rows["observed"], f"{'RMSE' if metric == 'rmse' else 'Bias'} at lead {lead}"
    if metric == "rmse":
        values = (error**2).groupby(rows["station"]).mean() ** 0.5
        ax = _station_map(values, places, _with_units("RMSE", forecasts, units), title, ax, cmap="YlOrRd")
    else:
        values = error.groupby(rows["station"]).mean()
        ax = _station_map(
            values,
            places,
            _with_units("forecast − observed", forecasts, units),
            title,
            ax,
            cmap="RdBu_r",
            norm=CenteredNorm(),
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
    ax = axes_or_new(ax)
    size = float(np.clip(8000 / len(values), 5, 55))
    dots = ax.scatter(lon, lat, c=values, edgecolors="0.5", linewidths=size / 150, s=size, **colours)
    ax.figure.colorbar(dots, ax=ax, label=escape_dollars(label))
    _draw_coast(ax, lon, lat)
    ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.1), adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda degrees, _: f"{(degrees + 180) % 360 - 180:g}".replace("-", "−"))
    )
    ax.set(xlabel="longitude", ylabel="latitude", title=title)
    return ax


def _with_units(label: str, table: pd.DataFrame, units: str | None) -> str:
    units = units or table.attrs.get("units")
    return f"{label} ({units})" if units else label


def _draw_coast(ax: Axes, lon: np.ndarray, lat: np.ndarray) -> None:
    """Outline the land around some places, without changing the limits of the axes."""
    from ..stations.mean.koppen import is_land

    # The limits are settled only when the figure is drawn, so the outline reaches well beyond the places.
    margin = 0.7 * max(np.ptp(lon), np.ptp(lat), 1)
    step = max((np.ptp(lon) + 2 * margin) / _CELLS, _FINEST)
    x = np.arange(lon.min() - margin, lon.max() + margin, step)
    y = np.arange(max(lat.min() - margin, -90), min(lat.max() + margin, 90), step)
    tracer = contourpy.contour_generator(x, y, is_land(x, y).astype(float), line_type="ChunkCombinedNan")
    ((coast,),) = tracer.lines(0.5)  # type: ignore[misc]
    if coast is not None:
        ax.add_artist(Line2D(*np.transpose(coast), color="0.45", linewidth=0.7, zorder=0, label="_coast"))
