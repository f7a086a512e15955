"""FITC and VIF."""

from collections.abc import Iterator

import torch

from .. import data, ours, peer
from ..figures import Figure, speedup
from ..isolation import Bench, Job, Run
from ..registry import case


@case
def fitc_likelihood(bench: Bench) -> Iterator[Figure]:
    """The FITC likelihood on set 4 against GPBoost's, with the inducing points already chosen."""
    rows, m = data.competition(4).first_days(2 if bench.quick else 100), _inducing(bench)
    mine = bench.ours(ours.likelihood, rows, parameters=data.D1, method="fitc", inducing=m)
    yield _share(bench, mine, 2 * len(rows.y) * m**2, "2 n m²")
    theirs = bench.peer(peer.likelihood, rows, parameters=data.D1, method="fitc", inducing=m)
    yield speedup(f"Speed-up of the likelihood{_values(mine, theirs)}: {rows}, m = {m}", mine, theirs, 4)


@case
def vif_likelihood(bench: Bench) -> Iterator[Figure]:
    """The VIF likelihood on 20 days of set 4 against GPBoost's, with inducing points and search."""
    rows, m, k = _twenty_days(bench), _inducing(bench), data.NEIGHBORS
    mine = bench.ours(ours.evaluation, rows, parameters=data.D1, method="vif", inducing=m)
    # FITC's count, the features' inner products within each conditioning set, and their sparse product.
    flops = len(rows.y) * m * (2 * m + (k + 1) * (k + 2) + 2 * k)
    yield _share(bench, mine, flops, f"n m (2 m + (k + 1)(k + 2) + 2 k) with k = {k}, none for the search")
    theirs = bench.peer(peer.evaluation, rows, parameters=data.D1, method="vif", inducing=m)
    label = f"Speed-up of the likelihood with search{_values(mine, theirs)}: {rows}, m = {m}"
    yield speedup(label, mine, theirs, at_least=15)


@case
def vif_pool(bench: Bench) -> Iterator[Figure]:
    """What the pool's neighbours lose against the exact residual search."""
    rows, options = (
        _twenty_days(bench),
        {"parameters": data.D1, "method": "vif", "inducing": _inducing(bench)},
    )
    pool = bench.ours(ours.evaluation, rows, **options)
    exact = bench.once(ours.evaluation, rows, residual_search="exact", **options)
    label = (
        f"Log likelihood lost per row ({pool.value:.5f}; exact: {exact.value:.5f} in {exact.seconds:.3g} s)"
    )
    yield Figure(f"{label}: {rows}", exact.value - pool.value, "{:+.5f}", at_most=0.001, ours=pool)


def multiply(rows: data.Data, library: str) -> Job:
    """A product of float64 square matrices with the side of `rows`."""
    left, right = torch.rand(2, len(rows.y), len(rows.y), dtype=torch.float64)
    return lambda: len(left @ right if library == "torch" else left.numpy() @ right.numpy())


def _share(bench: Bench, run: Run, flops: int, formula: str) -> Figure:
    side = 200 if bench.quick else 2500
    rows, libraries = data.points(side, 1, False), ("torch",) if bench.quick else ("torch", "numpy")
    rate = 2 * side**3 / min(bench.ours(multiply, rows, library=name).seconds for name in libraries)
    label = f"Share of matrix multiplication's {rate / 1e9:.0f} Gflop/s, for {flops / 1e9:.3g} Gflop"
    return Figure(f"{label}: {formula}", flops / run.seconds / rate, "{:.0%}", ours=run)


def _values(mine: Run, theirs: Run) -> str:
    return "" if theirs.stopped else f" ({mine.value:.4f}, {theirs.value:.4f} per row)"


def _inducing(bench: Bench) -> int:
    return 20 if bench.quick else data.INDUCING


def _twenty_days(bench: Bench) -> data.Data:
    return data.competition(4).first_days(2 if bench.quick else 20)
