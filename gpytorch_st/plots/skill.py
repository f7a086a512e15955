"""Figures of scores."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from ._common import axes, literal, select

METRIC_NAMES = {
    "rmse": "RMSE",
    "mae": "MAE",
    "crps": "CRPS",
    "brier": "Brier score",
    "log_score": "Log score",
    "coverage90": "90% coverage",
}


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
    models = list(scores["model"].unique())
    for model, line in rows.groupby("model", sort=False):
        line, number = line.sort_values("lead"), models.index(model)
        # Models stand a few points apart, so that equal scores do not hide each other.
        inches = 0.05 * (number - (len(models) - 1) / 2)
        beside = ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
        style: dict[str, Any] = {"color": f"C{number}", "transform": beside}
        ax.plot(line["lead"], line["value"], "o-", markersize=4, label=literal(model), **style)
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
    ax.set(xlabel="lead (days)", ylabel=METRIC_NAMES.get(metric, literal(metric)))
    ax.set_xlim(rows["lead"].min() - 0.4, rows["lead"].max() + 0.4)
    ax.legend(frameon=False)
    return ax
