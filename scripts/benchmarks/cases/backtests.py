"""Backtests over 1993 on the NOAA file, with a quarter of the stations withheld."""

from collections.abc import Iterator

from .. import data
from ..figures import Figure, speedup
from ..isolation import Bench, Job, Run
from ..registry import case
from .fit import _peer_fit, _short_record

Scores = dict[tuple[str, str, int, str], float]
_HORIZONS = {"tmax": 5, "prcp": 3}


@case
def backtest_tmax(bench: Bench) -> Iterator[Figure]:
    """Five-day temperature forecasts over 1993, and their time against GPBoost's fit on 60 days."""
    run = _run(bench, "tmax")
    yield from _figures(run, "tmax")
    few = _short_record(bench)
    yield speedup(
        f"Speed-up of that backtest over GPBoost's fit on {few}", run, _peer_fit(bench, few), at_least=1
    )


@case
def backtest_prcp(bench: Bench) -> Iterator[Figure]:
    """Three-day precipitation forecasts over 1993."""
    yield from _figures(_run(bench, "prcp"), "prcp")


def backtest(span: data.Data, target: str) -> Job:
    """Backtest the last quarter of the NOAA days that `span` covers: 1993, if it covers them all."""
    import pandas as pd

    from gpytorch_st import stations

    rows = stations.read(data._path("noaa_central_us_1990_1993.csv.gz"))
    days = pd.date_range(rows["date"].min(), periods=round(span.x[-1, -1] - span.x[0, -1]) + 1)
    rows, start = rows[rows["date"] <= days[-1]], days[-(len(days) // 4)]

    def job() -> Scores:
        result = stations.backtest(
            rows, target, start, horizon=_HORIZONS[target], holdout=0.25, progress=False
        )
        scores = result.scores.set_index(["model", "setting", "lead", "metric"])["value"].to_dict()
        if target == "prcp":
            # Each station's share of wet days before the start: a rival that knows the withheld ones too.
            before = rows[rows["date"] < start].dropna(subset=target)
            frequency = (before[target] > 0).groupby(before["station"]).mean()
            cases = result.forecasts.dropna(subset="observed")
            errors = (cases["station"].map(frequency) - (cases["observed"] > 0)) ** 2
            for (setting, lead), value in errors.groupby([cases["setting"], cases["lead"]]).mean().items():
                scores["frequency", setting, lead, "brier"] = value
        return scores

    return job


def _run(bench: Bench, target: str) -> Run:
    return bench.ours(backtest, data.noaa().first_days(24) if bench.quick else data.noaa(), target=target)


def _figures(run: Run, target: str) -> Iterator[Figure]:
    for setting in ("observed", "withheld"):
        for lead in range(1, _HORIZONS[target] + 1):
            yield from _cell(run.value, target, setting, lead)
    yield Figure(f"Time of the backtest of {target}", run.seconds, "{:.1f} s", ours=run)


def _cell(scores: Scores, target: str, setting: str, lead: int) -> Iterator[Figure]:
    def score(metric: str, model: str = "gp") -> float:
        return scores[model, setting, lead, metric]

    where, judged = f"{target}, {setting}, lead {lead}", (target, setting, lead) == ("tmax", "observed", 1)
    ours, naive, coverage = score("rmse"), score("rmse", "persistence"), score("coverage90")
    label = f"{where}: RMSE over persistence's ({ours:.3f}, {naive:.3f})"
    yield Figure(label, ours / naive, "{:.3f}", at_most=0.88 if judged else None)
    yield Figure(f"{where}: CRPS (regression: {score('crps', 'regression'):.3f})", score("crps"), "{:.3f}")
    yield Figure(f"{where}: coverage of the 90% interval", coverage, "{:.1%}")
    if judged:
        yield Figure(
            f"{where}: distance of that coverage from 90%", abs(coverage - 0.9), "{:.1%}", at_most=0.03
        )
    if target == "prcp":
        ours, naive = score("brier"), score("brier", "frequency")
        yield Figure(
            f"{where}: Brier score over that of the stations' frequency ({ours:.4f}, {naive:.4f})",
            ours / naive,
            "{:.3f}",
        )
