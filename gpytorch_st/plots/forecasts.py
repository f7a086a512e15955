"""Figures of a single forecast."""

import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes

from ._common import axes, literal, select
from .maps import station_map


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
    # A band over a single day would have no width.
    band, width = (ax.fill_between, 0) if len(fan) > 1 else (ax.vlines, 8)
    band(fan["date"], fan["q05"], fan["q95"], color="C0", alpha=0.25, lw=width, label="90% interval")
    ax.plot(fan["date"], fan["q50"], "o-", color="C0", markersize=4, label="median")
    ax.plot(seen["date"], seen[target], ".-", color="black", linewidth=0.8, label="observed")
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_ylabel(literal(target))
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
    title = f"Forecast for {rows['date'].max():%Y-%m-%d}"
    label = "probability of rain" if column == "p_wet" else column
    return station_map(rows.set_index("station")[column], places, label, title, ax, cmap="viridis")
