"""Values at stations, on a map."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import FuncFormatter

from ._common import axes, literal, select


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
        forecasts: Has `station`, `lead`, `mean`, `observed` and perhaps `setting`, as a backtest's.
        places: Has `station`, `lon` and `lat`.
        lead: In days.
        metric: `"rmse"`, or `"bias"` for the mean of forecast less observation.
        ax: Where to draw.
    """
    if metric not in ("rmse", "bias"):
        raise ValueError(f"metric must be 'rmse' or 'bias', not {metric!r}.")
    rows = select(forecasts.dropna(subset="observed"), "lead", lead)
    error, title = rows["mean"] - rows["observed"], f"{'RMSE' if metric == 'rmse' else 'Bias'} at lead {lead}"
    if metric == "rmse":
        values = (error**2).groupby(rows["station"]).mean() ** 0.5
        ax = station_map(values, places, "RMSE", title, ax, cmap="YlOrRd")
    else:
        values = error.groupby(rows["station"]).mean()
        ax = station_map(values, places, "forecast − observed", title, ax, cmap="RdBu_r", norm=CenteredNorm())
    if "setting" in rows and (withheld := rows["setting"] == "withheld").any():
        dots: Any = ax.collections[-1]
        x, y = dots.get_offsets()[values.index.isin(rows["station"][withheld])].T
        ax.scatter(x, y, s=2 * dots.get_sizes(), facecolors="none", edgecolors="black", linewidths=0.8)
        ax.set_title(f"{title} (withheld stations ringed)")
    return ax


def station_map(
    values: pd.Series, places: pd.DataFrame, label: str, title: str, ax: Axes | None, **colours: Any
) -> Axes:
    """Draw a dot for each of the values, which are indexed by station."""
    positions = places.groupby("station")[["lon", "lat"]].last().reindex(values.index)
    if (unknown := positions.isna().any(axis=1)).any():
        raise ValueError(f"places has no lon and lat for station {unknown.idxmax()!r}. Add a row for it.")
    lon, lat = positions.to_numpy().T
    # A network across the date line is in one piece when counted from 0 to 360.
    lon = lon % 360 if np.ptp(lon % 360) < np.ptp(lon) - 1 else lon
    ax = axes(ax)
    size = float(np.clip(8000 / len(values), 5, 55))
    dots = ax.scatter(lon, lat, c=values, edgecolors="0.5", linewidths=size / 150, s=size, **colours)
    ax.figure.colorbar(dots, ax=ax, label=literal(label))
    ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.1), adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda degrees, _: f"{(degrees + 180) % 360 - 180:g}".replace("-", "−"))
    )
    ax.set(xlabel="longitude", ylabel="latitude", title=title)
    return ax
