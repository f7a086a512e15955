"""Figures of scores."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._common import axes, select


def skill_by_lead(scores: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
    """Draw a score against the lead, one line for each model.

    Args:
        scores: Has `model`, `lead`, `metric` and `value`, with one row for each of the first three.
        metric: The score to show.
        ax: Where to draw.
    """
    rows = select(scores, "metric", metric)
    if rows.duplicated(["model", "lead"]).any():
        raise ValueError(f"scores has several {metric} values for one model and lead. Select one set first.")
    ax = axes(ax)
    for model, line in rows.groupby("model", sort=False):
        line = line.sort_values("lead")
        ax.plot(line["lead"], line["value"], "o-", label=model)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="lead (days)", ylabel=metric)
    ax.legend(frameon=False)
    return ax
