"""Backtests over 1993 on the NOAA file, with a quarter of the stations withheld."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Literal

import pandas as pd

from gpytorch_st import stations

from .. import data
from ..figures import Figure, speedup
from ..isolation import Bench, Job
from ..options import quick
from ..registry import case
from .fit import _peer_fit, _short_record

# By model, setting, lead and metric.
Scores = dict[tuple[str, str, int, str], float]
Refit = Literal["monthly", "quarterly", "yearly", "never"]
PRESETS = ("paper", "default")
_HORIZONS = {"tmax": 5, "prcp": 3}
_SETTINGS = ("observed", "withheld")
_SEASONS = ("winter", "spring", "summer", "autumn")


@case
def backtest_tmax(
    bench: Bench, presets: tuple[str, ...] = PRESETS, refit: Refit = "monthly"
) -> Iterator[Figure]:
    """Five-day temperature forecasts over 1993, and their time against GPBoost's fit on 60 days."""
    times = []
    for figure in _backtests(bench, "tmax", dict.fromkeys(presets, refit)):
        yield figure
        if figure.ours:
            times.append((figure.label, figure.ours))
    few = _short_record(bench)
    for label, run in times:
        yield speedup(f"{label}, as a speed-up over GPBoost's fit on {few}", run, _peer_fit(bench, few), 1)


@case
@quick(refit="never", paper_refit="never")
def backtest_prcp(
    bench: Bench, presets: tuple[str, ...] = PRESETS, refit: Refit = "monthly", paper_refit: Refit = "yearly"
) -> Iterator[Figure]:
    """Three-day precipitation forecasts over 1993. The slower paper preset has its own refits."""
    yield from _backtests(
        bench, "prcp", {name: paper_refit if name == "paper" else refit for name in presets}
    )


def backtest(span: data.Data, target: str, preset: str, refit: Refit) -> Job:
    """Backtest the last quarter of the NOAA days that `span` covers: 1993, if it covers them all."""
    rows = _table(span)
    days = pd.date_range(rows["date"].min(), rows["date"].max())
    start, every = days[-(len(days) // 4)], None if refit == "never" else refit

    def job() -> Scores:
        result = stations.backtest(
            rows,
            target,
            start,
            horizon=_HORIZONS[target],
            holdout=0.25,
            refit=every,
            progress=False,
            preset=preset,
        )
        scores = result.scores.set_index(["model", "setting", "lead", "metric"])["value"].to_dict()
        cases = result.forecasts.dropna(subset="observed")
        groups = [cases["setting"], cases["lead"]]
        if target == "prcp":
            # Each station's share of wet days before the start: a rival that knows the withheld ones too.
            before = rows[rows["date"] < start].dropna(subset=target)
            frequency = (before[target] > 0).groupby(before["station"]).mean()
            errors = (cases["station"].map(frequency).astype(float) - (cases["observed"] > 0)) ** 2
            for (setting, lead), value in errors.groupby(groups).mean().items():
                scores["frequency", setting, lead, "brier"] = value
        else:
            inside, seasons = (
                cases["observed"].between(cases["q05"], cases["q95"]),
                cases["date"].dt.month % 12 // 3,
            )
            for (setting, lead, season), value in inside.groupby([*groups, seasons]).mean().items():
                scores["gp", setting, lead, _SEASONS[season]] = value
        return scores

    return job


def _table(span: data.Data) -> pd.DataFrame:
    rows = data.noaa_table()
    return rows[(rows["date"] - rows["date"].min()).dt.days <= span.x[-1, -1] - span.x[0, -1]]


def _backtests(bench: Bench, target: str, refits: dict[str, Refit]) -> Iterator[Figure]:
    span, scores = data.noaa().first_days(24) if bench.quick else data.noaa(), {}
    cells = list(product(_SETTINGS, range(1, _HORIZONS[target] + 1)))
    for preset, refit in refits.items():
        run = bench.once(backtest, span, target=target, preset=preset, refit=refit)
        scores[preset] = run.value
        for setting, lead in cells:
            yield from _cell(run.value, target, preset, setting, lead)
        yield from _seasons(run.value, preset)
        # JSON has no tuples for keys.
        timed = replace(run, value=None)
        yield Figure(f"Time of the backtest: {preset}, refit {refit}", run.seconds, "{:.1f} s", ours=timed)
    for setting, lead in cells if len(scores) == len(PRESETS) else []:
        paper, default = (scores[preset]["gp", setting, lead, "crps"] for preset in PRESETS)
        allowed = (-0.08 if lead == 1 else 0) if target == "tmax" else 0 if lead == 1 else None
        label = f"{setting}, lead {lead}: default CRPS over the paper preset's ({default:.3f}, {paper:.3f})"
        yield Figure(label, default / paper - 1, "{:+.1%}", at_most=allowed)


def _cell(scores: Scores, target: str, preset: str, setting: str, lead: int) -> Iterator[Figure]:
    def score(metric: str, model: str = "gp") -> float:
        return scores[model, setting, lead, metric]

    where, first = f"{preset}, {setting}, lead {lead}", (setting, lead) == ("observed", 1)
    tmax, default = target == "tmax", preset == "default"
    ours, naive = score("rmse"), score("rmse", "persistence")
    label = f"{where}: RMSE over persistence's ({ours:.3f}, {naive:.3f})"
    yield Figure(
        label, ours / naive, "{:.3f}", at_most=(0.78 if default else 0.88) if tmax and first else None
    )
    yield Figure(f"{where}: CRPS (regression: {score('crps', 'regression'):.3f})", score("crps"), "{:.3f}")
    coverage = Figure(f"{where}: coverage of the 90% interval", score("coverage90"), "{:.1%}", 0.87, 0.93)
    yield coverage if tmax and (first or default) else coverage.unjudged()
    if not tmax:
        naive = score("brier", "frequency")
        allowed = (min(0.19, naive) if default else naive) if first else None
        label = f"{where}: Brier score (the stations' frequency: {naive:.4f})"
        yield Figure(label, score("brier"), "{:.4f}", at_most=allowed)


def _seasons(scores: Scores, preset: str) -> Iterator[Figure]:
    for setting, season in product(_SETTINGS, _SEASONS):
        if shares := [
            v for (_, where, _, metric), v in sorted(scores.items()) if (where, metric) == (setting, season)
        ]:
            listed = " ".join(f"{share:.1%}" for share in shares)
            label = f"{preset}, {setting}, {season}: coverage at the worst lead ({listed})"
            figure = Figure(label, max(shares, key=lambda share: abs(share - 0.9)), "{:.1%}", 0.87, 0.93)
            yield figure if preset == "default" else figure.unjudged()
