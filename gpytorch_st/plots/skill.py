"""Figures of scores."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._common import axes, literal, select


def skill_by_lead(scores: pd.DataFrame, metric: str = "rmse", *, ax: Axes | None = None) -> Axes:
    """Draw a score against the lead, one line for each model.

    Args:
        scores: Has `model`, `lead`, `metric` and `value`, with one row for each of the first three.
            A column `se` adds bars of one standard error.
        metric: The score to show.
        ax: Where to draw.
    """
    rows = select(scores, "metric", metric)
    if rows.duplicated(["model", "lead"]).any():
        raise ValueError(f"scores has several {metric} values for one model and lead. Select one set first.")
    ax = axes(ax)
    # A model keeps its colour in the figures of metrics that another model lacks.
    colours = {model: f"C{number}" for number, model in enumerate(scores["model"].unique())}
    for model, line in rows.groupby("model", sort=False):
        line = line.sort_values("lead")
        ax.plot(line["lead"], line["value"], "o-", color=colours[model], label=literal(model))
        if "se" in line:
            known = line[line["se"] < float("inf")]
            low, high = known["value"] - known["se"], known["value"] + known["se"]
            # Earlier models get wider bars, so that later ones do not hide them.
            width = 7 / (1 + list(colours).index(model))
            ax.vlines(known["lead"], low, high, colours[model], linewidth=width, alpha=0.45)
    if metric == "coverage90":
        ax.axhline(0.9, color="0.5", linestyle=":")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="lead (days)", ylabel=metric)
    ax.legend(frameon=False)
    return ax
