"""Reading station files."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..registry import case

_DAYS = 1000


def read_file(rows: data.Data, form: str) -> Job:
    """Write simulated rows in one form, and return the job of reading them."""
    import pandas as pd

    from gpytorch_st import stations

    codes, _ = pd.factorize(rows.x[:, 0])
    ids = np.array([f"USC{code:08}" for code in range(codes.max() + 1)])[codes]
    days = np.datetime64("2000-01-01") + rows.x[:, 2].astype(int)
    tenths = np.random.default_rng(0).integers(-200, 400, len(ids))
    table = pd.DataFrame(
        {"station": ids, "date": days, "lon": rows.x[:, 0].round(4), "lat": rows.x[:, 1].round(4)}
    )
    folder = tempfile.TemporaryDirectory()
    path, listed = Path(folder.name, "rows.csv"), None
    if form == "tidy":
        table.assign(tmax=tenths / 10).to_csv(path, index=False)
    else:
        listed = table.drop_duplicates("station").drop(columns="date")
        records = table[["station", "date"]].assign(element="TMAX", value=tenths, m="", q="", s="E", time="")
        records.to_csv(path, index=False, header=False, date_format="%Y%m%d")
    # The job holds the folder, which is deleted with it.
    return lambda: len(stations.read(Path(folder.name, path.name), stations=listed))


def memory_of_reading(rows: data.Data, form: str) -> Job:
    """The job of finding the peak bytes of Python's allocator while reading, plus Arrow's peak."""
    import pyarrow as pa

    job = read_file(rows, form)

    def measure() -> int:
        # The process's own peak would be mostly that of the imports.
        tracemalloc.start()
        job()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak + pa.default_memory_pool().max_memory()

    return measure


@case
def reading(bench: Bench) -> Iterator[Figure]:
    """The cost of reading ten times the rows, as a tidy table and as GHCN-Daily by year."""
    rows = 10_000 if bench.quick else 300_000
    sets = [data.points(number, _DAYS, network=True) for number in (rows, 10 * rows)]
    for form in ("tidy", "by year"):
        small, large = (bench.ours(read_file, each, form=form) for each in sets)
        label = f"Time for 10 times the rows, {form}: from {rows:,} in {small.seconds:.3g} s"
        yield Figure(label, large.seconds / small.seconds, at_most=15, ours=large)
        less, more = (bench.value(memory_of_reading, each, form=form) for each in sets)
        label = f"Memory for 10 times the rows, {form}: from {rows:,} in {less / 1e6:.3g} MB"
        yield Figure(label, more / less, at_most=15)
