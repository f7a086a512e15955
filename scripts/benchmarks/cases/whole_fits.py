"""Whole fits of every kind of model. With `--against`, each is compared with that commit's."""

from collections.abc import Callable, Iterator
from typing import Any

from .. import data, ours
from ..figures import Figure
from ..isolation import Bench, WorkloadError
from ..options import quick
from ..registry import case
from .fit import describe, million
from .grid import field

# The most by which the objective per row may fall short of the other commit's.
_OBJECTIVE_LOSS = 0.001
# The data, the options of the fit, and the speed-up over the first release that is required.
_FITS: dict[str, tuple[Callable[[], data.Data], dict[str, Any], float]] = {
    "rain-noaa": (data.noaa_rain, {"rain": True}, 5),
    "rain-network": (lambda: field(30_000, "network", "rain", days=50)[0], {"rain": True}, 4),
    "jason3": (data.jason3, {}, 3),
    "scattered": (lambda: field(20_000, "scattered", "gaussian")[0], {}, 3),
    "fitc": (lambda: data.competition(4).head(36_000), {"method": "fitc", "inducing": 300}, 2),
    "vif": (lambda: data.competition(4).head(36_000), {"method": "vif", "inducing": 300}, 2),
}
# The seconds that the paper reports, with 16 threads and a GPU.
_PAPER = {
    "gaussian": {"vecchia": 1541, "fitc": 1292, "vif": 6543},
    "rain": {"vecchia": 5618, "fitc": 2187, "vif": 10_728},
}


@case
@quick(fits=("scattered",))
def whole_fits(bench: Bench, fits: tuple[str, ...] = tuple(_FITS)) -> Iterator[Figure]:
    """Fits for rain, on scattered points, and with inducing points."""
    for name in fits:
        load, options, speedup = _FITS[name]
        yield from _fit(bench, name, load(), speedup, **options)


@case
@quick(sets=(4,))
def vif_sets(bench: Bench, sets: tuple[int, ...] = (1, 2, 4, 6, 7, 9)) -> Iterator[Figure]:
    """The VIF fit of whole-fits on each competition set. They need very different numbers of steps."""
    for number in sets:
        yield from _fit(bench, "vif", data.competition(number).head(36_000), 2, method="vif", inducing=300)


def _fit(bench: Bench, name: str, rows: data.Data, speedup: float, **options: Any) -> Iterator[Figure]:
    rows = rows.head(500) if bench.quick else rows
    run = bench.ours(ours.fit, rows, **options)
    # The comparison is taken first, or the table would show it in its general form.
    compared = list(_against(bench, speedup))
    yield Figure(f"Time of the fit: {name}, {describe(rows, run)}", run.seconds, "{:.1f} s", ours=run)
    yield from compared


@case
def paper_fits(
    bench: Bench,
    likelihoods: tuple[str, ...] = tuple(_PAPER),
    methods: tuple[str, ...] = ("vecchia", "fitc", "vif"),
) -> Iterator[Figure]:
    """The paper's six fits on a million simulated rows, against the times that it reports."""
    weather = million(bench).head(600) if bench.quick else million(bench)
    rain = data.Data(
        "simulated rain", weather.x, (2 * weather.y / weather.y.std()).clip(0) ** data.RAIN["power"]
    )
    for likelihood in likelihoods:
        rows = rain if likelihood == "rain" else weather
        for method in methods:
            options = {
                "rain": rows is rain,
                "method": method,
                "inducing": 20 if bench.quick else data.INDUCING,
            }
            run = bench.once(ours.fit, rows, **options)
            compared = list(_against(bench, None if method == "vecchia" else 2))
            label = f"Time of the fit: {method}, {describe(rows, run)}"
            yield Figure(label, run.seconds, "{:.0f} s", at_most=_PAPER[likelihood][method], ours=run)
            yield Figure("Its peak memory", run.peak_gb, "{:.2f} GB", at_most=8)
            yield from compared


def _against(bench: Bench, speedup: float | None) -> Iterator[Figure]:
    """Judge the latest fit against the other commit's, if there is one."""
    if not bench.comparisons or isinstance(bench.comparisons[-1].theirs, WorkloadError):
        return
    _, mine, theirs, _ = bench.comparisons.pop()
    evaluations = f"{mine.value['evaluations']} evaluations against {theirs.value['evaluations']}"
    label = f"Speed-up over {bench.against.name} ({theirs.seconds:.3g} s; {evaluations})"
    yield Figure(label, theirs.seconds / mine.seconds, at_least=speedup)
    gain = mine.value["objective"] - theirs.value["objective"]
    yield Figure("Objective per row, less that commit's", gain, "{:+.5f}", at_least=-_OBJECTIVE_LOSS)
