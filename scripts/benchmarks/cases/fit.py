"""Whole fits, searches included."""

from collections.abc import Iterator

from .. import data, ours, peer
from ..figures import Figure, speedup
from ..isolation import Bench, Run
from ..registry import case


@case
def fit_60_days(bench: Bench) -> Iterator[Figure]:
    """A fit on 60 NOAA days against GPBoost's, and the exact likelihood at both estimates."""
    rows = _short_record(bench)
    mine, theirs = bench.ours(ours.fit, rows, method="vecchia_correlation"), _peer_fit(bench, rows)
    yield speedup(f"Speed-up of the fit: {describe(rows, mine)}", mine, theirs, at_least=50)
    label = "Exact log likelihood per row, at our estimates less at GPBoost's"
    if theirs.stopped:
        yield Figure(f"{label}: needs a higher --limit")
        return
    at_ours, at_theirs = (
        bench.value(peer.likelihood, rows, parameters=run.value["parameters"], method="none")
        for run in (mine, theirs)
    )
    yield Figure(f"{label} ({at_ours:.5f}, {at_theirs:.5f})", at_ours - at_theirs, "{:+.5f}", at_least=-0.002)


@case
def fit_noaa(bench: Bench) -> Iterator[Figure]:
    """A fit on all NOAA temperatures."""
    rows = data.noaa().first_days(30) if bench.quick else data.noaa()
    run = bench.ours(ours.fit, rows)
    yield Figure(f"Time of the fit: {describe(rows, run)}", run.seconds, "{:.1f} s", ours=run)


@case
def fit_million(bench: Bench) -> Iterator[Figure]:
    """A fit on 2,300 simulated stations and 450 days, against GPBoost's on 60 NOAA days."""
    rows = million(bench)
    run = bench.ours(ours.fit, rows)
    yield Figure(
        f"Peak memory of the fit: {describe(rows, run)}", run.peak_gb, "{:.2f} GB", at_most=3, ours=run
    )
    few = _short_record(bench)
    yield speedup(f"Speed-up of that fit over GPBoost's on {few}", run, _peer_fit(bench, few), at_least=1)


def million(bench: Bench) -> data.Data:
    """2,300 simulated stations on 450 days."""
    return data.weather(100, 45) if bench.quick else data.weather(2300, 450)


def _short_record(bench: Bench) -> data.Data:
    return data.noaa().first_days(3 if bench.quick else 60)


def _peer_fit(bench: Bench, rows: data.Data) -> Run:
    return bench.peer(peer.fit, rows, like=data.WEATHER, **({"maxit": 2} if bench.quick else {}))


def describe(rows: data.Data, run: Run) -> str:
    """The data and the course of a fit."""
    return (
        f"{rows}, {run.value['iterations']} iterations{'' if run.value['converged'] else ', not converged'}"
    )
