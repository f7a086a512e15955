"""Whether the package's own matrix products pay, against the torch products that are their fallback."""

from collections.abc import Iterator
from itertools import product

import torch

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..options import quick
from ..registry import case

_KINDS = {
    "triangle": "times a triangle",
    "square": "times a square matrix",
    "gram": "its Gram matrix",
    "lower": "the lower triangle of its product with another",
}


def multiply(rows: data.Data, kind: str, inducing: int, own: bool) -> Job:
    """One product with a tall matrix, by the package's ``own`` loops or by torch, in a process of its own."""
    from gpytorch_st.operators import products

    if not own:
        products.loops.tile_height = lambda: 0
    tall, other = torch.rand(2, len(rows.y), inducing, dtype=torch.float64)
    triangle, scales = torch.rand(inducing, inducing, dtype=torch.float64).triu(), other[:, 0].clone()
    function, *arguments = {
        "triangle": (products.triangular_product, triangle, True),
        "square": (products.square_product, triangle + triangle.mT),
        "gram": (products.gram, scales),
        "lower": (products.lower_product, other),
    }[kind]
    return lambda: len(function(tall, *arguments))


@case
@quick(inducing=(16,), entries=2**12)
def products(bench: Bench, inducing: tuple[int, ...] = (200, 500), entries: int = 2**21) -> Iterator[Figure]:
    """FITC's and VIF's products on one span of rows: the time in torch over that in the package's loops."""
    for size, (kind, words) in product(inducing, _KINDS.items()):
        rows = data.points(entries // size, 1, network=False)
        own, plain = (
            bench.alone().ours(multiply, rows, kind=kind, inducing=size, own=own) for own in (True, False)
        )
        label = f"Torch's time over ours, {len(rows.y):,} x {size} matrix, {words}"
        yield Figure(label, plain.seconds / own.seconds, "{:.2f}×", ours=own)
