"""What each model asks of a GPU, counted on the tests' emulated device. Nothing here is timed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..models import Model, RainModel, objective
from ..options import quick
from ..registry import case

MODELS = ("vecchia", "fitc", "vif", "laplace-vecchia", "laplace-fitc", "laplace-vif")
_INDUCING, _DAYS = 200, 100
# The most launches and synchronisations that a step may take.
_TARGETS = {"vecchia": (1000, 10), **dict.fromkeys(MODELS[3:], (5000, None))}


def training_counts(rows: data.Data, model: str) -> Job:
    """The counts of the objective and gradient in Adam's first step, which searches, and in its third."""

    def job() -> dict[str, dict[str, int]]:
        from tests.device.emulator import emulate

        kind = RainModel if model.startswith("laplace") else Model
        built, steps = kind(rows, method=model.removeprefix("laplace-"), inducing=_INDUCING), []
        with emulate() as (device, counts):
            optimizer = torch.optim.Adam(built.to(device).parameters(), lr=0.01, maximize=True)
            for _ in range(3):
                optimizer.zero_grad()
                counts.clear()
                objective(built, gradient=True)
                # A training loop does not read the value, as `objective` does.
                steps.append({**counts, "syncs": counts["syncs"] - 1})
                optimizer.step()
        return {"first": steps[0], "step": steps[2]}

    return job


@case
@quick(rows=1000, models=("vecchia",), layouts=("network",))
def device_counts(
    bench: Bench,
    rows: int = 20_000,
    models: tuple[str, ...] = MODELS,
    layouts: tuple[str, ...] = ("network", "scattered"),
) -> Iterator[Figure]:
    """Launches, synchronisations and the growth of the work on an emulated GPU, for simulated data."""
    for model in models:
        for layout in layouts:
            records = [_simulated(rows // part, _DAYS // part, layout, model) for part in (4, 1)]
            small, large = (bench.alone().value(training_counts, record, model=model) for record in records)
            for task, name in (("step", "a step between searches"), ("first", "the first step")):
                launches, syncs = _TARGETS.get(model, (None, None)) if task == "step" else (None, None)
                label, counts = f"{name}: {model}, {records[1]}", large[task]
                yield Figure(f"Launches of {label}", counts["launches"], "{:,.0f}", at_most=launches)
                yield Figure(f"Synchronisations of {label}", counts["syncs"], "{:,.0f}", at_most=syncs)
                growth = counts["elements"] / small[task]["elements"]
                yield Figure(f"Growth of the elements from a quarter of the rows, {label}", growth, at_most=6)


def _simulated(rows: int, days: int, layout: str, model: str) -> data.Data:
    """A travelling wave with noise. A Laplace model gets its positive part, as rain."""
    record = data.points(rows, days, network=layout == "network")
    y = np.sin(record.x @ [4, 3, 0.7]) + np.random.default_rng(1).normal(0, 0.5, len(record.x))
    return replace(record, y=np.maximum(y, 0) ** 1.5 if model.startswith("laplace") else y)
