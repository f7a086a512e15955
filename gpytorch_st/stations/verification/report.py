"""One HTML page that needs no other file. Every text that comes from the data is escaped."""

import base64
import math
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from .figures import Picture, metric_name

if TYPE_CHECKING:
    from .result import Backtest

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 78rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 2.2rem 0 0.6rem; } p, ul, figcaption { max-width: 56rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; } .wide { overflow-x: auto; }
th, td { padding: 0.15rem 0.8rem; text-align: left; } .number { text-align: right; white-space: nowrap; }
tbody { border-top: 1px solid #bbb; } small, figcaption { color: #555; }
figure { margin: 0; } img { max-width: 100%; } pre { white-space: pre-wrap; }
"""
_TERMS = {
    "Models": "gp is the forecaster; regression is its mean alone, without recent weather; persistence "
    "repeats the latest value.",
    "Stations": "The models knew the past of the observed stations. They never saw the withheld ones, "
    "which show how well a new place is forecast.",
    "Scores": "Lower is better, and the lowest at each lead is bold; but coverage, the share of observations "
    "within the 90% interval, should be near 90%. CRPS judges the whole distribution. "
    "One standard error follows ±.",
}
_RAIN = {
    "Rain": "MAE counts wet days only. The Brier and log scores judge the probability of rain. "
    "Coverage counts a dry day in part, so that a calibrated forecast still scores 90%."
}
# What an option means when it has no value.
_UNSET = {"refit": "never"}


def render(result: "Backtest", pictures: Iterable[Picture]) -> str:
    """The page."""
    title = f"Backtest of {result.design['target']}"
    settings = list(result.scores.groupby("setting"))
    terms = _TERMS | (_RAIN if "p_wet" in result.forecasts else {})
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{_STYLE}</style></head><body>",
        _tag("h1", title),
        _tag("p", result.overview()),
        *(_tag("p", _verdict(str(setting), scores)) for setting, scores in settings),
        _tag("h2", "How to read this"),
        "<ul>",
        *(f"<li>{_tag('strong', term + ':')} {escape(text)}</li>" for term, text in terms.items()),
        "</ul>",
    ]
    for setting, scores in settings:
        parts += [_tag("h2", f"Scores at {setting} stations"), _scores(scores, result)]
    for _, heading, caption, png in pictures:
        image = f'<img alt="{escape(heading)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        parts += [_tag("h2", heading), f"<figure>{image}{_tag('figcaption', caption)}</figure>"]
    parts += [_tag("h2", "First fit"), _tag("pre", result.model), _tag("h2", "Options"), _options(result)]
    parts += [_tag("h2", "Stations"), "<details>", _tag("summary", "Each station's errors at lead 1")]
    return "\n".join([*parts, _stations(result), "</details></body></html>\n"])


def _verdict(setting: str, scores: pd.DataFrame) -> str:
    """The forecaster against its baselines at the shortest lead."""
    lead = scores["lead"].min()
    value = scores[scores["lead"] == lead].set_index(["metric", "model"])["value"]
    rmse = value["rmse"]
    shares = [f"{rmse['gp'] / rmse[m]:.0%} of that of {m}" for m in rmse.index.drop("gp") if rmse[m] > 0]
    compared = f"the forecaster's RMSE is {' and '.join(shares)}; its" if shares else "the forecaster's"
    return (
        f"At {setting} stations, {lead} day{'s' * (int(lead) != 1)} ahead, {compared} 90% intervals cover "
        f"{value['coverage90', 'gp']:.1%}."
    )


def _scores(scores: pd.DataFrame, result: "Backtest") -> str:
    metrics, groups = list(scores["metric"].unique()), []
    for lead, at_lead in scores.groupby("lead"):
        best = at_lead.groupby("metric")["value"].min()
        rows: list[str] = []
        for model, own in at_lead.groupby("model", sort=False):
            cells = {
                metric: _score(metric, value, se, value == best[metric])
                for metric, value, se in own[["metric", "value", "se"]].to_numpy()
            }
            numbers = "".join(f'<td class="number">{cells.get(metric, "–")}</td>' for metric in metrics)
            rows.append(_tag("td", "" if rows else lead) + _tag("td", model) + numbers)
        groups.append(rows)
    return _table(["Lead (days)", "Model"], [metric_name(metric, result) for metric in metrics], groups)


def _score(metric: str, value: float, se: float, lowest: bool) -> str:
    share = metric == "coverage90"
    spec = ".1%" if share else ".3f"
    text = _tag("strong", format(value, spec)) if lowest and not share else format(value, spec)
    # Too few days leave the standard error unknown.
    return f"{text} <small>± {format(se, spec) if math.isfinite(se) else '?'}</small>"


def _options(result: "Backtest") -> str:
    rows = []
    for name, value in result.design.items():
        if isinstance(value, list | tuple):
            value = ", ".join(value) or "none"
        rows.append(_tag("td", name) + _tag("td", _UNSET.get(name, "default") if value is None else value))
    return _table(["Option", "Value"], [], [rows])


def _stations(result: "Backtest") -> str:
    first = result.forecasts[result.forecasts["lead"] == 1]
    error = first["mean"] - first["observed"]
    means = pd.DataFrame({"rmse": error**2, "bias": error}).groupby(first["station"]).mean()
    table = result.stations.join(means.assign(rmse=means["rmse"] ** 0.5), on="station")
    rows = [
        _tag("td", station)
        + _tag("td", setting)
        + "".join(f'<td class="number">{"–" if pd.isna(x) else f"{x:.3f}"}</td>' for x in numbers)
        for station, setting, *numbers in table[
            ["station", "setting", "lon", "lat", "rmse", "bias"]
        ].to_numpy()
    ]
    return _table(
        ["Station", "Setting"], ["Longitude", "Latitude", metric_name("rmse", result), "Bias"], [rows]
    )


def _table(texts: list[str], numbers: list[str], groups: list[list[str]]) -> str:
    """A table with these headings, and a rule above each group of rows, whose cells are HTML already."""
    head = "".join(_tag("th", name) for name in texts)
    head += "".join(f'<th class="number">{escape(name)}</th>' for name in numbers)
    body = "".join("<tbody>\n" + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</tbody>" for rows in groups)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"
