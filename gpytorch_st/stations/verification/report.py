"""One HTML page that needs no other file. Every text that comes from the data is escaped."""

import base64
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from .figures import Picture

if TYPE_CHECKING:
    from .result import Backtest

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.8rem; text-align: right; border-bottom: 1px solid #ddd; }
figure { margin: 2rem 0; } img { max-width: 100%; } pre { white-space: pre-wrap; }
"""
_READING = (
    "Each score is followed by its standard error. Lower is better, but coverage90 should be near 0.9. "
    "The model never saw the withheld stations."
)
_RAIN = " mae counts wet days only; brier and log_score judge the probability of rain."


def render(result: "Backtest", pictures: Iterable[Picture]) -> str:
    """The page."""
    title = f"Backtest of {result.design['target']}"
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{_STYLE}</style></head><body>",
        _tag("h1", title),
        _tag("p", result.overview()),
        _tag("p", _READING + _RAIN * ("p_wet" in result.forecasts)),
    ]
    for setting, scores in result.scores.groupby("setting"):
        parts += [_tag("h2", f"Scores at {setting} stations"), _table(_with_errors(scores))]
    parts.append(_tag("h2", "Figures"))
    for name, caption, png in pictures:
        image = f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        parts.append(f"<figure>{image}{_tag('figcaption', caption)}</figure>")
    design = pd.DataFrame(
        [(name, str(value)) for name, value in result.design.items()], columns=["option", "value"]
    )
    parts += [_tag("h2", "First fit"), _tag("pre", result.model), _tag("h2", "Design"), _table(design)]
    parts += [_tag("h2", "Stations"), "<details>", _tag("summary", "Errors at lead 1")]
    return "\n".join([*parts, _table(_stations(result)), "</details></body></html>\n"])


def _with_errors(scores: pd.DataFrame) -> pd.DataFrame:
    cells = scores.assign(text=scores["value"].map("{:.3f} ± ".format) + scores["se"].map("{:.3f}".format))
    table = cells.pivot_table("text", ["lead", "model"], "metric", aggfunc="first", sort=False)
    return table.reset_index().sort_values("lead", kind="stable")


def _stations(result: "Backtest") -> pd.DataFrame:
    rows = result.forecasts[result.forecasts["lead"] == 1]
    error = rows["mean"] - rows["observed"]
    means = pd.DataFrame({"rmse": error**2, "bias": error}).groupby(rows["station"]).mean()
    return result.stations.join(means.assign(rmse=means["rmse"] ** 0.5), on="station").round(3)


def _table(table: pd.DataFrame) -> str:
    rows = ["".join(_tag("th", name) for name in table.columns)]
    rows += ["".join(_tag("td", "" if pd.isna(cell) else cell) for cell in row) for row in table.to_numpy()]
    return "<table>\n" + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</table>"


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"
