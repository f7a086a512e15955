"""The README's example, as a newcomer runs it."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from ..commits import ROOT
from ..figures import Figure
from ..isolation import Bench
from ..registry import case


def _seconds(package: Path, cache: str, threads: int, **variables: str) -> float:
    """The wall-clock time of the example in a new process, imports included."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[0]
    settings = os.environ | {"PYTHONPATH": str(package), "NUMBA_CACHE_DIR": cache, "GPYTORCH_ST_COMPILE": ""}
    # An installed package has its bytecode.
    settings |= {"OMP_NUM_THREADS": str(threads), "PYTHONDONTWRITEBYTECODE": "", **variables}
    start, command = (
        time.perf_counter(),
        [sys.executable, "-c", f"import torch; torch.manual_seed(0)\n{example}"],
    )
    subprocess.run(command, env=settings, cwd=cache, check=True, capture_output=True)
    return time.perf_counter() - start


def _cold(package: Path, bench: Bench) -> float:
    times = []
    for _ in range(bench.rounds):
        with tempfile.TemporaryDirectory() as cache:
            times.append(_seconds(package, cache, bench.threads))
    return min(times)


@case
def first_run(bench: Bench) -> Iterator[Figure]:
    """The README's example with an empty compile cache, and with a full one."""
    cold = _cold(ROOT, bench)
    yield Figure("Time of the README's example with an empty cache", cold, "{:.1f} s")
    if bench.quick:
        return
    with tempfile.TemporaryDirectory() as cache:
        _seconds(ROOT, cache, bench.threads, GPYTORCH_ST_COMPILE="always")
        warm = min(_seconds(ROOT, cache, bench.threads) for _ in range(bench.rounds))
    yield Figure("The same with a full cache", warm, "{:.1f} s")
    yield Figure("The wait that an empty cache adds", cold - warm, "{:.1f} s")
    if bench.against is not None:
        theirs = _cold(bench.against, bench)
        yield Figure(f"With an empty cache at {bench.against.name}", theirs, "{:.1f} s")
        yield Figure("Times quicker than that", theirs / cold, at_least=2.5)
