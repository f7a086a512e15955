"""Timing a workload in a process of its own, so that memory, caches and thread pools are its alone."""

import hashlib
import math
import multiprocessing
import os
import pickle
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from . import commits
from .data import Data

Job = Callable[[], Any]
# Takes the data and options, does what is not to be timed, and returns what is. It must be importable.
Workload = Callable[..., Job]

_THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "NUMBA")
# Enough for the ten days that a forecaster needs of the NOAA stations.
_WARM_UP_ROWS = 1500
_MOST_RUNS, _REPEAT_SECONDS = 5, 1.5
# From here on a job is not run again because Numba compiled in it: that time is taken off.
_LONG_SECONDS = 5.0


class WorkloadError(Exception):
    """A workload's process ended without a result."""


@dataclass(frozen=True)
class Run:
    """A measurement.

    Attributes:
        seconds: The least wall-clock time of the job.
        peak_gb: The peak resident memory of the whole process, imports and data included; on a GPU, its
            peak allocation there.
        value: What the job returned.
        stopped: Whether the time limit ended it, which makes `seconds` a lower bound.
    """

    seconds: float
    peak_gb: float | None = None
    value: Any = None
    stopped: bool = False


@dataclass(frozen=True)
class Timed:
    """What a job returns if only it can tell how long the work in question took."""

    seconds: float


class Comparison(NamedTuple):
    """A workload's best runs with the working tree and with another commit, or why the latter failed."""

    label: str
    ours: Run
    theirs: Run | WorkloadError
    rounds: int


class Bench:
    """Runs workloads with the same threads. A measurement that several cases need is made once.

    With `against`, the folder of another commit's package, each of our workloads runs with that too, and
    adds to `comparisons`. Those that `ours` times take turns for so many `rounds`.
    """

    def __init__(
        self,
        threads: int,
        limit: float,
        quick: bool,
        device: str = "cpu",
        against: Path | None = None,
        rounds: int = 1,
    ) -> None:
        self.against, self.rounds = against, rounds
        self.comparisons: list[Comparison] = []
        self.threads, self.limit, self.quick, self.device = threads, limit, quick, device
        self._runs: dict[str, Run] = {}

    def ours(self, workload: Workload, data: Data, **options: Any) -> Run:
        """Time a workload after a warm-up on a few rows. Compiling is never counted."""
        return self._run(workload, data, options, _Manner(True, not self.quick, self.device), None)

    def peer(self, workload: Workload, data: Data, patience: float = math.inf, **options: Any) -> Run:
        """Time a workload that compiles nothing. It is stopped at the limit, or after `patience` seconds."""
        return self._run(workload, data, options, _Manner(False, not self.quick), min(self.limit, patience))

    def once(self, workload: Workload, data: Data, **options: Any) -> Run:
        """Time a long workload once, without a warm-up. Compiling is not counted."""
        return self._run(workload, data, options, _Manner(False, False, self.device), None)

    def value(self, workload: Workload, data: Data, **options: Any) -> Any:
        """Run a workload once on the CPU, for its result alone."""
        return self._run(workload, data, options, _Manner(False, False), None).value

    def both(self, workload: Workload, data: Data, **options: Any) -> tuple[Any, Any]:
        """Return a workload's results with the working tree and with the other commit (None without one).

        Each side runs once, after a warm-up. Nothing is added to `comparisons`: the case has its own targets.
        """
        label, task = _label(workload, data) + _shown(options), (workload, data, options)
        manner = _Manner(True, False, self.device)
        if self.against is None:
            return self._start(label, task, manner, None).value, None
        comparison = self._compare(label, task, manner, None, rounds=1)
        if isinstance(comparison.theirs, WorkloadError):
            raise comparison.theirs
        return comparison.ours.value, comparison.theirs.value

    def alone(self) -> "Bench":
        """Return this bench without the other commit, for workloads that could take hours there."""
        return Bench(self.threads, self.limit, self.quick, self.device)

    def _run(
        self, workload: Workload, data: Data, options: dict, manner: "_Manner", limit: float | None
    ) -> Run:
        label = _label(workload, data)
        request = (label, data.x.tobytes(), data.y.tobytes(), manner, limit)
        # One by one, as a pickle depends on which of its parts are the same object.
        parts = (*request, *sorted(options.items()))
        key = hashlib.sha256(b"".join(map(pickle.dumps, parts))).hexdigest()
        if key in self._runs:
            return self._runs[key]
        shown, task = _shown(options), (workload, data, options)
        if self.against is None or workload.__module__ == f"{__package__}.peer":
            self._runs[key] = self._start(label + shown, task, manner, limit)
        else:
            rounds = self.rounds if manner.warm_up else 1
            self.comparisons.append(self._compare(label + shown, task, manner, limit, rounds))
            self._runs[key] = self.comparisons[-1].ours
        return self._runs[key]

    def _compare(
        self, label: str, task: tuple, manner: "_Manner", limit: float | None, rounds: int
    ) -> Comparison:
        failure = None
        ours: list[Run] = []
        theirs: list[Run] = []
        for _ in range(rounds):
            ours.append(self._start(label, task, manner._replace(package=commits.ROOT), limit))
            try:
                named = f"{label}, at {self.against.name}"
                theirs.append(self._start(named, task, manner._replace(package=self.against), limit))
            except WorkloadError as error:
                failure = error
                break
        seconds = attrgetter("seconds")
        return Comparison(label, min(ours, key=seconds), failure or min(theirs, key=seconds), rounds)

    def _start(self, label: str, task: tuple, manner: "_Manner", limit: float | None) -> Run:
        print(f"  {label} ...", end=" ", file=sys.stderr, flush=True)
        # The libraries read these when they load, so the child must be born with them.
        os.environ.update({f"{name}_NUM_THREADS": str(self.threads) for name in _THREAD_VARIABLES})
        # A warm-up on a few rows must compile the loops, and not leave its work to torch.
        os.environ.update(GPYTORCH_ST_COMPILE="always", GPYTORCH_ST_QUIET="1")
        # Importing torch takes longer than most of our short jobs, so they are forked from a process that
        # has.
        context: Any = multiprocessing.get_context("forkserver" if manner.forked else "spawn")
        context.set_forkserver_preload(["gpytorch_st"])
        to_child, to_parent = context.Pipe()
        child = context.Process(target=_measure, args=(to_parent, manner))
        child.start()
        to_parent.close()
        try:
            # As arguments of the process, large data would block for ever if an import failed there.
            to_child.send(task)
            run = _await(to_child, limit)
            if not run.stopped:
                # KeOps rewrites its cache on exit, and a kill in the midst of that breaks every later import.
                child.join()
        except (EOFError, ConnectionError):
            child.join()
            raise WorkloadError(f"{label} ended with exit code {child.exitcode}") from None
        finally:
            child.kill()
            child.join()
            to_child.close()
        print(f"{'stopped after ' * run.stopped}{run.seconds:.3g} s", file=sys.stderr)
        return run


def _label(workload: Workload, data: Data) -> str:
    return f"{workload.__module__.rpartition('.')[2]}.{workload.__name__} on {data}"


def _shown(options: dict) -> str:
    return "".join(f", {name} {value}" for name, value in options.items() if isinstance(value, str))


def _await(to_child: Connection, limit: float | None) -> Run:
    # The child first says that its clock has started, so that its imports do not count against the limit.
    to_child.recv()
    if limit is not None and not to_child.poll(limit):
        return Run(limit, stopped=True)
    run = to_child.recv()
    while (later := to_child.recv()) is not None:
        run = later
    return run


class _Manner(NamedTuple):
    warm_up: bool
    repeat: bool
    device: str = "cpu"
    package: Path | None = None

    @property
    def forked(self) -> bool:
        """A fork has the working tree's package already, so both sides of a comparison start afresh."""
        return self.warm_up and self.package is None


def _measure(to_parent: Connection, manner: _Manner) -> None:
    warm_up, repeat, device, package = manner
    if package:
        commits.use(package)
    # Standard output is the table's.
    os.dup2(2, 1)
    workload, data, options = to_parent.recv()
    if device != "cpu":
        import torch

        torch.set_default_device(device)
    if warm_up:
        workload(data.head(_WARM_UP_ROWS), **options)()
    job = workload(data, **options)
    to_parent.send(None)
    times: list[float] = []
    peak = None
    while not times or (repeat and len(times) < _MOST_RUNS and sum(times) < _REPEAT_SECONDS):
        with _compilations() as compiling:
            start = time.perf_counter()
            value = job()
            if device != "cpu":
                torch.cuda.synchronize()
            seconds = time.perf_counter() - start
        if isinstance(value, Timed):
            seconds, value, repeat = value.seconds, None, repeat and seconds < _REPEAT_SECONDS / 2
        # The full data may take a path that the warm-up did not.
        if not (compiling and warm_up and seconds < _LONG_SECONDS):
            times.append(seconds - sum(compiling))
            peak = peak or (
                peak_gb(forked=manner.forked) if device == "cpu" else 1e-9 * torch.cuda.max_memory_allocated()
            )
            to_parent.send(Run(min(times), peak, value))
    to_parent.send(None)


def least_seconds(job: Job) -> float:
    """The least time of a few calls, or of one slow call, for a workload that times its own parts."""
    times: list[float] = []
    while len(times) < 4 * _MOST_RUNS and sum(times) < _REPEAT_SECONDS:
        with _compilations() as compiling:
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start - sum(compiling))
    return min(times)


@contextmanager
def _compilations() -> Iterator[list[float]]:
    """A list that gets the seconds that Numba compiled for, if it did."""
    seconds: list[float] = []
    # Numba is kept out of the peer's memory.
    if "numba" not in sys.modules and "gpytorch_st" not in sys.modules:
        yield seconds
        return
    from numba.core.event import install_timer

    with install_timer("numba:compile", seconds.append):
        yield seconds


def _status(process: int, field: str) -> float:
    return 1024e-9 * int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0])


def peak_gb(forked: bool = False) -> float:
    # On Linux, getrusage would count the parent's memory too.
    if Path("/proc/self/status").exists():
        # A forked process has not touched all the pages of the libraries that its own imports would have.
        untouched = _status(os.getppid(), "RssFile") - _status(os.getpid(), "RssFile") if forked else 0
        return _status(os.getpid(), "VmHWM") + max(untouched, 0)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1024e-9
    )
