import subprocess
import sys

import pytest

if sys.platform == "win32":
    pytest.skip("The benchmark measures memory the Unix way", allow_module_level=True)

from scripts.benchmarks import commits
from scripts.benchmarks.data import points
from scripts.benchmarks.figures import compared
from scripts.benchmarks.isolation import Bench, Comparison, Run, WorkloadError

WORKLOAD = """
from importlib.util import find_spec

def origin(data, log):
    with log.open("a") as file:
        print(find_spec("gpytorch_st").origin, file=file)
    return lambda: find_spec("gpytorch_st").origin
"""


@pytest.fixture
def repository(tmp_path):
    (tmp_path / "gpytorch_st").mkdir()
    (tmp_path / "gpytorch_st/__init__.py").write_text("committed = True")
    author = ["-c", "user.name=Test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], [*author, "commit", "-m", "Start"]):
        subprocess.run(["git", "-C", tmp_path, *command], check=True, capture_output=True)
    (tmp_path / "gpytorch_st/__init__.py").write_text("committed = False")
    return tmp_path


def test_the_sides_take_turns_with_their_own_packages(repository, monkeypatch):
    (repository / "toy_origin.py").write_text(WORKLOAD)
    monkeypatch.syspath_prepend(repository)
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        monkeypatch.setenv(f"{name}_NUM_THREADS", "1")
    folder, log = commits.export("HEAD", repository), repository / "log"
    ours, theirs = (root / "gpytorch_st/__init__.py" for root in (commits.ROOT, folder))
    assert theirs.read_text() == "committed = True" and commits.export("HEAD", repository) == folder
    bench = Bench(1, 60, True, against=folder, rounds=2)
    assert bench.ours(__import__("toy_origin").origin, points(20, 2, True), log=log).value == str(ours)
    assert [each.theirs.value for each in bench.comparisons] == [str(theirs)]
    # Each process prepares the workload twice, the first time to warm up.
    assert log.read_text().splitlines()[::2] == [str(ours), str(theirs)] * 2


def test_a_case_may_compare_the_sides_itself(repository, monkeypatch):
    (repository / "toy_sides.py").write_text(WORKLOAD)
    monkeypatch.syspath_prepend(repository)
    for name in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        monkeypatch.setenv(f"{name}_NUM_THREADS", "1")
    folder, log = commits.export("HEAD", repository), repository / "log"
    bench = Bench(1, 60, True, against=folder, rounds=3)
    found = bench.both(__import__("toy_sides").origin, points(20, 2, True), log=log)
    assert found == tuple(str(root / "gpytorch_st/__init__.py") for root in (commits.ROOT, folder))
    assert len(log.read_text().splitlines()) == 4 and not bench.comparisons


def test_an_unknown_commit_is_refused(repository):
    with pytest.raises(ValueError, match="needs a commit"):
        commits.export("no-such-commit", repository)


def test_the_report_has_the_ratio_and_both_results():
    ours, theirs = Run(3, 1, {"objective": -1.0, "rmse": 0.5}), Run(2, 1, {"objective": -1.25, "rmse": 0.4})
    figures = list(compared(Comparison("fit", ours, theirs, 3), "abc"))
    assert [(f.value, f.verdict) for f in figures] == [(1.5, "missed"), (0.25, ""), (0.25, "missed")]
    assert "abc (0.5, 0.4)" in figures[2].label
    (failed,) = compared(Comparison("fit", ours, WorkloadError("ended"), 3), "abc")
    assert failed.verdict == "failed"
