"""Whether the package's own matrix products pay, against the torch products that are their fallback."""

from collections.abc import Iterator
from itertools import product
from timeit import timeit

import numpy as np
import torch

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..options import quick
from ..registry import case

_TURNS = 20
_KINDS = {
    "triangle": "times a triangle",
    "square": "times a square matrix",
    "gram": "its Gram matrix",
    "lower": "the lower triangle of its product with another",
}


def multiply(rows: data.Data, kind: str, inducing: int) -> Job:
    """Torch's time for one product with a tall matrix, over that of the package's loops.

    The two take turns in one process, as a virtual core's speed drifts by more than they differ.
    """
    from gpytorch_st.operators import products

    tall, other = torch.rand(2, len(rows.y), inducing, dtype=torch.float64)
    triangle, scales = torch.rand(inducing, inducing, dtype=torch.float64).triu(), other[:, 0].clone()
    function, *arguments = {
        "triangle": (products.triangular_product, triangle, True),
        "square": (products.square_product, triangle + triangle.mT),
        "gram": (products.gram, scales),
        "lower": (products.lower_product, other),
    }[kind]

    def seconds(height: int) -> float:
        products.loops.tile_height = lambda: height
        return timeit(lambda: function(tall, *arguments), number=1)

    def job() -> float:
        heights = products.loops.tile_height(), 0
        own, plain = np.min([[seconds(height) for height in heights] for _ in range(_TURNS)], axis=0)
        return float(plain / own)

    return job


@case
@quick(inducing=(16,), entries=2**12)
def products(bench: Bench, inducing: tuple[int, ...] = (200, 500), entries: int = 2**21) -> Iterator[Figure]:
    """FITC's and VIF's products on one span of rows: the time in torch over that in the package's loops."""
    for size, (kind, words) in product(inducing, _KINDS.items()):
        rows = data.points(entries // size, 1, network=False)
        ratio = bench.alone().value(multiply, rows, kind=kind, inducing=size)
        label = f"Torch's time over ours, {len(rows.y):,} x {size} matrix, {words}"
        yield Figure(label, ratio, "{:.2f}×")
