"""Whether running the loops on torch's OpenMP threads pays, against the thread pool that is its fallback."""

from collections.abc import Iterator
from typing import Any

from .. import ours
from ..data import Data
from ..figures import Figure
from ..isolation import Bench, Job
from ..options import quick
from ..registry import case
from .grid import FIELDS, field

_WORK = [
    ("vecchia", "gaussian", "network"),
    ("vecchia", "gaussian", "scattered"),
    ("vif", "gaussian", "network"),
    ("vecchia", "rain", "network"),
]


def gradient(data: Data, threads: str, **options: Any) -> Job:
    """`ours.gradient` on the ``"openmp"`` threads or on the ``"pool"``. The process is this job's alone."""
    from gpytorch_st import _threads

    if threads == "pool":
        _threads._openmp = lambda: None
    return ours.gradient(data, **options)


@case
@quick(rows=300, inducing=16)
def threads(bench: Bench, rows: int = 10_000, inducing: int = 200) -> Iterator[Figure]:
    """An objective and its gradient: the time on a plain thread pool over that on torch's OpenMP threads."""
    for method, likelihood, layout in _WORK:
        train = field(rows, layout, likelihood)[0]
        options = {"parameters": FIELDS[likelihood], "method": method, "inducing": inducing}
        shared, pool = (
            bench.alone().ours(gradient, train, threads=on, **options) for on in ("openmp", "pool")
        )
        label = f"Pool's time over OpenMP's, {method}, {likelihood}: {train}"
        yield Figure(label, pool.seconds / shared.seconds, "{:.2f}×", ours=shared)
