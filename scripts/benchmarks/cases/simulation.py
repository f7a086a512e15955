"""Drawing large fields."""

from collections.abc import Iterator

import torch

import gpytorch_st as gst

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..models import Model, gneiting
from ..registry import case

_FIELD = {**data.D1, "c": 20.0}


@case
def simulate_million(
    bench: Bench, draws: tuple[str, ...] = ("network", "scattered", "given_data")
) -> Iterator[Figure]:
    """A draw at a million points: on a network, scattered, and on a network given 10,000 observations."""
    for kind in draws:
        rows = data.points(
            2000 if bench.quick else 1_000_000, 20 if bench.quick else 400, kind != "scattered"
        )
        run = bench.once(draw, rows, observed=len(rows.y) // 100 if kind == "given_data" else 0)
        label = f"Time of a draw, {kind} (its variance {run.value:.3f}, the kernel's {_FIELD['variance']})"
        yield Figure(f"{label}: {len(rows.y):,} points", run.seconds, "{:.1f} s", ours=run)


def draw(rows: data.Data, observed: int) -> Job:
    """The variance of one draw, given so many scattered observations of another."""
    source, x = gneiting(_FIELD), torch.tensor(rows.x)
    if observed:
        seen = data.points(observed, round(rows.x[-1, -1]), network=False).x
        y = gst.simulate(source, torch.tensor(seen), seed=1).cpu().numpy()
        source = Model(data.Data("observations", seen, y), _FIELD)
    return lambda: gst.simulate(source, x, seed=0).var().item()
