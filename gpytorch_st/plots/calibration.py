"""Figures that hold a model's claims against the data."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._common import axes, select


def pit_reliability(forecasts: pd.DataFrame, *, lead: int = 1, ax: Axes | None = None) -> Axes:
    """Draw the share of observations below each forecast quantile. Calibration is the diagonal.

    Args:
        forecasts: Has `lead` and `pit` (randomised, for rain), as a backtest's. Each `setting` gets a line.
        lead: In days.
        ax: Where to draw.
    """
    rows = select(forecasts.dropna(subset="pit"), "lead", lead)
    levels = np.linspace(0, 1, 101)
    ax = axes(ax)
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
        correlations: Has `lag` in days, `distance` in km, `empirical` and `fitted`, as a backtest's.
        ax: Where to draw.
    """
    ax = axes(ax)
    for number, (lag, rows) in enumerate(correlations.sort_values("distance").groupby("lag")):
        ax.plot(rows["distance"], rows["fitted"], color=f"C{number}", label=f"lag {lag} d")
        ax.plot(rows["distance"], rows["empirical"], "o", color=f"C{number}", markersize=4)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(
        xlabel="distance (km)", ylabel="correlation", title="Fitted (lines) and empirical (dots) correlation"
    )
    ax.legend(frameon=False)
    return ax
