"""Timing a workload in a process of its own, so that memory, caches and thread pools are its alone."""

import hashlib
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
from pathlib import Path
from typing import Any

from .data import Data

Job = Callable[[], Any]
# Takes the data and options, does what is not to be timed, and returns what is. It must be importable.
Workload = Callable[..., Job]

_THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "NUMBA")
_WARM_UP_ROWS = 1500
_MOST_RUNS, _REPEAT_SECONDS = 5, 3.0
# From here on a job is not run again because Numba compiled in it: that time is taken off.
_LONG_SECONDS = 5.0


class WorkloadError(Exception):
    """A workload's process ended without a result."""


@dataclass(frozen=True)
class Run:
    """A measurement.

    Attributes:
        seconds: The least wall-clock time of the job.
        peak_gb: The peak resident memory of the whole process, imports and data included.
        value: What the job returned.
        stopped: Whether the time limit ended it, which makes `seconds` a lower bound.
    """

    seconds: float
    peak_gb: float | None = None
    value: Any = None
    stopped: bool = False


class Bench:
    """Runs workloads with the same threads. A measurement that several cases need is made once."""

    def __init__(self, threads: int, limit: float, quick: bool) -> None:
        self.threads, self.limit, self.quick = threads, limit, quick
        self._runs: dict[str, Run] = {}

    def ours(self, workload: Workload, data: Data, **options: Any) -> Run:
        """Time a workload after a warm-up on a few rows. Compiling is never counted."""
        return self._run(workload, data, options, warm_up=True, repeat=not self.quick, limit=None)

    def peer(self, workload: Workload, data: Data, **options: Any) -> Run:
        """Time a workload that compiles nothing, and stop it at the time limit."""
        return self._run(workload, data, options, warm_up=False, repeat=not self.quick, limit=self.limit)

    def once(self, workload: Workload, data: Data, **options: Any) -> Run:
        """Time a long workload once, without a warm-up. Compiling is not counted."""
        return self._run(workload, data, options, warm_up=False, repeat=False, limit=None)

    def value(self, workload: Workload, data: Data, **options: Any) -> Any:
        """Run a workload once, for its result alone."""
        return self.once(workload, data, **options).value

    def _run(
        self, workload: Workload, data: Data, options: dict, warm_up: bool, repeat: bool, limit: float | None
    ) -> Run:
        label = f"{workload.__module__.rpartition('.')[2]}.{workload.__name__} on {data}"
        request = (label, data.x.tobytes(), data.y.tobytes(), warm_up, repeat, limit)
        # One by one, as a pickle depends on which of its parts are the same object.
        parts = (*request, *sorted(options.items()))
        key = hashlib.sha256(b"".join(map(pickle.dumps, parts))).hexdigest()
        if key in self._runs:
            return self._runs[key]
        shown = "".join(f", {name} {value}" for name, value in options.items() if isinstance(value, str))
        print(f"  {label}{shown} ...", end=" ", file=sys.stderr, flush=True)
        # The libraries read these when they load, so the child must be born with them.
        os.environ.update({f"{name}_NUM_THREADS": str(self.threads) for name in _THREAD_VARIABLES})
        context = multiprocessing.get_context("spawn")
        to_child, to_parent = context.Pipe()
        child = context.Process(target=_measure, args=(to_parent, warm_up, repeat))
        child.start()
        to_parent.close()
        try:
            # As arguments of the process, large data would block for ever if an import failed there.
            to_child.send((workload, data, options))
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
        self._runs[key] = run
        return run


def _await(to_child: Connection, limit: float | None) -> Run:
    # The child first says that its clock has started, so that its imports do not count against the limit.
    to_child.recv()
    if limit is not None and not to_child.poll(limit):
        return Run(limit, stopped=True)
    run = to_child.recv()
    while (later := to_child.recv()) is not None:
        run = later
    return run


def _measure(to_parent: Connection, warm_up: bool, repeat: bool) -> None:
    # Standard output is the table's.
    os.dup2(2, 1)
    workload, data, options = to_parent.recv()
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
            seconds = time.perf_counter() - start
        # The full data may take a path that the warm-up did not.
        if not (compiling and warm_up and seconds < _LONG_SECONDS):
            times.append(seconds - sum(compiling))
            peak = peak or _peak_gb()
            to_parent.send(Run(min(times), peak, value))
    to_parent.send(None)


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


def _peak_gb() -> float:
    # On Linux, getrusage would count the parent's memory too.
    if (status := Path("/proc/self/status")).exists():
        for kibibytes in re.findall(r"VmHWM:\s*(\d+)", status.read_text()):
            return int(kibibytes) * 1024e-9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1e-9 if sys.platform == "darwin" else 1024e-9
    )
