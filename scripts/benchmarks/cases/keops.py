"""The work of the KeOps search, counted on its CPU backend."""

from collections.abc import Callable, Iterator
from typing import Any

from .. import data
from ..figures import Figure
from ..isolation import Bench
from ..registry import case


@case
def keops_pairs(bench: Bench) -> Iterator[Figure]:
    """The pairs that KeOps scores for each row of 2,300 simulated stations, and its neighbours."""
    record = data.weather(100, 45) if bench.quick else data.weather(2300, 64)
    for days in (4,) if bench.quick else (4, 16, 64):
        rows = record.first_days(days)
        pairs, differing = bench.value(count_pairs, rows, parameters=data.WEATHER)
        yield Figure(f"Pairs a row that KeOps scores: {rows}, {days} days", pairs, "{:,.0f}", at_most=3000)
        yield Figure(f"Rows whose neighbours are not the tree's: {days} days", differing, "{:.0f}", at_most=0)


def count_pairs(rows: data.Data, parameters: data.Parameters) -> Callable[[], tuple[float, int]]:
    """Search with KeOps. Return the pairs a row in its ranges, and the rows on which the tree differs."""
    from unittest import mock

    import torch

    from gpytorch_st.kernels import Covariance
    from gpytorch_st.neighbors import order, ordered_neighbors
    from gpytorch_st.neighbors.backends import keops

    from ..models import gneiting

    x, kernel = torch.tensor(rows.x), gneiting(parameters)
    x = x[order(x, "time", 0, Covariance(kernel, x))]

    def job() -> tuple[float, int]:
        pairs, reduce = [], keops._reduce

        def counted(*arguments: Any) -> Any:
            of_queries, _, of_rows = arguments[-1][:3]
            pairs.append(int((of_queries.diff() * of_rows.diff()).sum()))
            return reduce(*arguments)

        with mock.patch.object(keops, "_reduce", counted):
            found = ordered_neighbors(x, kernel, data.NEIGHBORS, "keops")
        expected = ordered_neighbors(x, kernel, data.NEIGHBORS, "tree")
        return sum(pairs) / len(x), int((found != expected).any(1).sum())

    return job
