"""Figures of a single forecast."""

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from ._common import axes, select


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
        target: The column of `observations` that was forecast.
        station: The station's id.
        history: The number of days to show before the forecast.
        ax: Where to draw.
    """
    fan = select(forecast, "station", station).sort_values("date")
    shown = observations["date"].between(fan["date"].min() - pd.Timedelta(days=history), fan["date"].max())
    seen = observations[shown & (observations["station"] == station)].sort_values("date")
    ax = axes(ax)
    ax.fill_between(fan["date"], fan["q05"], fan["q95"], color="C0", alpha=0.25, lw=0, label="90% interval")
    ax.plot(fan["date"], fan["q50"], "o-", color="C0", markersize=4, label="median")
    ax.plot(seen["date"], seen[target], ".-", color="black", linewidth=0.8, label="observed")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_ylabel(target)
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
        places: Has `station`, `lon` and `lat`; the observations will do.
        lead: In days.
        column: The column of `forecast` to show.
        ax: Where to draw.
    """
    rows = select(forecast, "lead", lead)
    positions = places.groupby("station")[["lon", "lat"]].last().reindex(rows["station"])
    if (unknown := positions.isna().any(axis=1)).any():
        raise ValueError(f"places has no lon and lat for station {unknown.idxmax()!r}. Add a row for it.")
    lon, lat = positions.to_numpy().T
    # A network across the date line is in one piece when counted from 0 to 360.
    lon = lon % 360 if np.ptp(lon % 360) < np.ptp(lon) - 1 else lon
    ax = axes(ax)
    dots = ax.scatter(lon, lat, c=rows[column], cmap="viridis", edgecolors="white", linewidths=0.4, s=55)
    ax.figure.colorbar(dots, ax=ax, label=column)
    ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.1), adjustable="datalim")
    ax.xaxis.set_major_formatter(FuncFormatter(lambda degrees, _: f"{(degrees + 180) % 360 - 180:g}"))
    ax.set(xlabel="longitude", ylabel="latitude", title=f"Forecast for {rows['date'].max():%Y-%m-%d}")
    return ax
