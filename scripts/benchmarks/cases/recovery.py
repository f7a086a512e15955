"""Getting back the parameters of simulated fields."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

import gpytorch_st as gst

from .. import data
from ..figures import Figure
from ..isolation import Bench, Job
from ..models import Model, RainModel, estimates, exact_draws, gneiting
from ..options import quick
from ..registry import case

_SHAPE = {"variance": 1.0, "a": 0.5, "c": 6.0, "alpha": 0.6, "gamma": 0.5, "delta": 0.7}
_FIELD, _RAIN = {**_SHAPE, "noise": 0.1}, {**_SHAPE, "sigma": 0.5, "power": 1.5}
_VELOCITY = (0.15, -0.05)
_OBJECTIVES = ("likelihood", "forecast")


@case
@quick(repetitions=1)
def rain_recovery(bench: Bench, repetitions: int = 5) -> Iterator[Figure]:
    """The bias of Laplace estimates on exact draws of rain, half of it dry, at 100 places on 40 days."""
    rows = data.points(300, 15, True) if bench.quick else data.points(4000, 40, True)
    errors, converged = bench.value(rain_errors, rows, repetitions=repetitions)
    for name, values in errors.items():
        label = f"Median relative error of {name} ({min(values):+.1%} to {max(values):+.1%})"
        yield Figure(
            f"{label}: {repetitions} fits, {converged} converged, {rows}", float(np.median(values)), "{:+.1%}"
        )


@case
def drift(bench: Bench, objectives: tuple[str, ...] = _OBJECTIVES) -> Iterator[Figure]:
    """The velocity fitted to a simulated drifting field at 100 places on 200 days."""
    rows = data.points(400, 20, True) if bench.quick else data.points(20_000, 200, True)
    for objective in objectives:
        run = bench.once(velocity, rows, objective=objective)
        error = np.linalg.norm(np.subtract(run.value, _VELOCITY)) / np.linalg.norm(_VELOCITY)
        label = f"Relative error of the velocity ({run.value[0]:.4f}, {run.value[1]:.4f}; true {_VELOCITY})"
        yield Figure(f"{label}: {objective}, {rows}", float(error), "{:.1%}", at_most=0.1, ours=run)


@case
@quick(repetitions=2, places=10, days=30)
def intervals(
    bench: Bench,
    repetitions: int = 50,
    places: int = 25,
    days: int = 60,
    objectives: tuple[str, ...] = _OBJECTIVES,
) -> Iterator[Figure]:
    """How often 95% intervals hold the true parameters, on exact draws on a network."""
    rows = data.points(places * days, days, True)
    for objective in objectives:
        run = bench.once(covered, rows, repetitions=repetitions, objective=objective)
        listed = ", ".join(f"{name} {share:.0%}" for name, share in run.value.items())
        label = f"Coverage ({listed}): {objective}, {repetitions} fits, {rows}"
        yield Figure(
            label, np.mean(list(run.value.values())), "{:.1%}", at_least=0.92, at_most=0.98, ours=run
        )


def rain_errors(rows: data.Data, repetitions: int) -> Job:
    """Each parameter's and each effective range's relative errors, and the number of converged fits."""

    def described(model: RainModel) -> dict[str, float]:
        space, time = model.covar_module.base_kernel.base_kernel.effective_ranges()
        return {**estimates(model), "the range in space": space.item(), "the range in time": time.item()}

    def job() -> tuple[dict[str, list[float]], int]:
        truth, fits, converged = described(RainModel(rows, _RAIN)), [], 0
        for field in exact_draws(gneiting(_RAIN, data.RAIN_NU), rows.x, _RAIN["sigma"] ** 2, repetitions):
            model = RainModel(replace(rows, y=field.clip(0) ** _RAIN["power"]))
            converged += gst.fit(model, progress=False).converged
            fits.append(described(model))
        return {name: [fit[name] / true - 1 for fit in fits] for name, true in truth.items()}, converged

    return job


def velocity(rows: data.Data, objective: str) -> Job:
    """The fitted velocity."""
    # Drawn with the plain kernel on moving coordinates, so that the truth owes nothing to `advection=True`.
    moved = rows.x - np.outer(rows.x[:, 2], [*_VELOCITY, 0])
    field = gst.simulate(gneiting(_FIELD), torch.tensor(moved), num_neighbors=60, seed=0).cpu().numpy()
    y = field + np.random.default_rng(1).normal(0, _FIELD["noise"] ** 0.5, len(field))

    def job() -> list[float]:
        model = Model(replace(rows, y=y), advection=True)
        gst.fit(model, objective, progress=False)
        return model.covar_module.base_kernel.base_kernel.velocity.tolist()

    return job


def covered(rows: data.Data, repetitions: int, objective: str) -> Job:
    """The share of fits in which each parameter's interval holds its true value."""

    def job() -> dict[str, float]:
        truth = {**_FIELD, "outputscale": _FIELD["variance"]}
        hits: dict[str, list[bool]] = {}
        for field in exact_draws(gneiting(_FIELD), rows.x, _FIELD["noise"], repetitions):
            result = gst.fit(Model(replace(rows, y=field)), objective, progress=False)
            for name, (_, lower, upper) in result.intervals().items():
                short = name.rpartition(".")[2]
                hits.setdefault(short, []).append(bool(lower <= truth[short] <= upper))
        return {name: float(np.mean(each)) for name, each in hits.items()}

    return job
