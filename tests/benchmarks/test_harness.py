import json
import os
import sys

import numpy as np
import pytest

if sys.platform == "win32":
    pytest.skip("The benchmark measures memory the Unix way", allow_module_level=True)

from scripts.benchmarks import report
from scripts.benchmarks.data import D1, Data, points
from scripts.benchmarks.figures import Figure, speedup
from scripts.benchmarks.isolation import Bench, Run, WorkloadError

WORKLOADS = """
import atexit, os, signal, time

def threads(data):
    return lambda: (os.environ["OMP_NUM_THREADS"], os.getpid(), data.y.sum())

def endless(data):
    return signal.pause

def tidy(data, path):
    atexit.register(lambda: (time.sleep(0.2), path.write_text("saved")))
    return lambda: None

def broken(data):
    return lambda: os._exit(3)
"""


@pytest.fixture
def workloads(tmp_path, monkeypatch):
    (tmp_path / "toy_workloads.py").write_text(WORKLOADS)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        monkeypatch.setenv(f"{name}_NUM_THREADS", "1")
    yield __import__("toy_workloads")
    del sys.modules["toy_workloads"]


def test_a_workload_runs_once_in_its_own_process(workloads):
    bench, rows = Bench(3, 60, False), points(20, 2, True)
    threads, pid, total = bench.peer(workloads.threads, rows).value
    assert (threads, total) == ("3", 0) and pid != os.getpid()
    assert bench.peer(workloads.threads, points(20, 2, True)).value[1] == pid
    assert bench.peer(workloads.threads, Data(rows.name, rows.x, rows.y + 1)).value[2] == 20


def test_a_finished_workload_may_clean_up(workloads, tmp_path):
    Bench(1, 60, True).value(workloads.tidy, points(20, 2, True), path=tmp_path / "cache")
    assert (tmp_path / "cache").read_text() == "saved"


def test_a_failed_import_is_an_error_with_large_data_too(workloads, tmp_path):
    (tmp_path / "toy_workloads.py").write_text("raise SystemExit(4)")
    with pytest.raises(WorkloadError, match="exit code 4"):
        Bench(1, 60, True).value(workloads.threads, points(100_000, 2, True))


def test_the_limit_gives_a_lower_bound_and_a_crash_an_error(workloads):
    bench, rows = Bench(1, 0.05, True), points(20, 2, True)
    assert bench.peer(workloads.endless, rows) == Run(0.05, stopped=True)
    with pytest.raises(WorkloadError, match="exit code 3"):
        bench.value(workloads.broken, rows)


@pytest.mark.parametrize(
    "figure, verdict",
    [
        (speedup("", Run(1), Run(10), 5), "met"),
        (speedup("", Run(1), Run(2), 5), "missed"),
        (speedup("", Run(1), Run(10, stopped=True), 5), "met"),
        (speedup("", Run(1), Run(2, stopped=True), 5), "unknown"),
        (speedup("", Run(1), Run(2), 5).unjudged(), ""),
        (Figure("", 2, at_least=1, at_most=3), "met"),
        (Figure("", 4, at_least=1, at_most=3), "missed"),
        (Figure("", 0, at_least=1, at_most=3), "missed"),
        (Figure("", 2, at_most=3, lower_bound=True), "unknown"),
        (Figure("", 2, at_most=3), "met"),
        (Figure("", 4, at_most=3), "missed"),
        (Figure("", np.nan, at_most=3), "missed"),
        (Figure("", np.nan, at_least=3), "missed"),
    ],
)
def test_verdicts(figure, verdict):
    assert figure.verdict == verdict


def test_reports_mark_a_lower_bound():
    results = {"fit": [speedup("Fit", Run(2, 0.5), Run(600, stopped=True), 50)]}
    line = "| fit | Fit | 2 s, 0.50 GB | > 600 s (stopped) | > 300.0× | ≥ 50.0× | met |"
    assert report.row("fit", results["fit"][0]) == line
    (figure,) = json.loads(report.as_json({}, results))["figures"]
    assert (figure["value"], figure["lower_bound"], figure["verdict"]) == (300, True, "met")


def test_both_sides_evaluate_the_same_model(monkeypatch):
    pytest.importorskip("gpboost")
    from scripts.benchmarks import models, ours, peer

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    # With so few rows, every earlier one is a neighbour.
    rows = Data("", points(30, 3, False).x, np.random.default_rng(1).normal(size=30))
    parameters = {**D1, "a": 0.7, "c": 3.0}
    exact = peer.likelihood(rows, parameters, "none")()
    assert ours.likelihood(rows, parameters)() == pytest.approx(exact, rel=1e-8)
    assert models.estimates(models.Model(rows, parameters)) == pytest.approx(parameters)


def test_both_sides_evaluate_the_same_model_of_rain(monkeypatch):
    pytest.importorskip("gpboost")
    from scripts.benchmarks import ours, peer
    from scripts.benchmarks.data import RAIN

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    rows = Data("", points(30, 3, False).x, np.random.default_rng(1).normal(size=30).clip(0))
    parameters = {**RAIN, "c": 3.0}
    # GPBoost estimates its determinant from random probes.
    assert ours.evaluation(rows, parameters)() == pytest.approx(
        peer.likelihood(rows, parameters, "vecchia")(), rel=0.02
    )


def test_both_sides_evaluate_and_predict_the_same_ard_model(monkeypatch):
    pytest.importorskip("gpboost")
    from scripts.benchmarks import ours, peer

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    rng, parameters = (
        np.random.default_rng(0),
        {"noise": 0.1, "variance": 1.5, "lengthscales": [0.3, 0.5, 1, 2]},
    )
    rows, test = (Data("", rng.random((n, 4)), rng.normal(size=n)) for n in (30, 5))
    for task, given in (("evaluation", {}), ("prediction", {"test": test})):
        mine, theirs = (
            getattr(side, task)(rows, parameters, method="vecchia", **given)() for side in (ours, peer)
        )
        assert mine == pytest.approx(theirs, rel=1e-7)
