"""Fit the process of a preset. The default keeps the paper's model unless the data show a better one.

How much of the past a forecast needs.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch

from ...training.forecast import local_forecasts
from ..mean.effects import Effects
from ..settings import Settings
from .paper import Process, Rows, assemble
from .tuned import TunedProcess

KINDS: dict[str, type[Process]] = {"paper": Process, "tuned": TunedProcess}
# The paper's model, as a rival, is fitted and both are scored on this many of the latest rows.
_RIVAL_ROWS, _SCORED_ROWS = 40_000, 8_000
# Where the paper's model is the truth, some sixteen more parameters gain about sqrt(16) / 2 standard errors
# by chance alone.
_STANDARD_ERRORS = 3.0


def kind_of(process: Process) -> str:
    """The name of a process's class in a saved file."""
    return next(name for name, kind in KINDS.items() if type(process) is kind)


def fit_process(
    settings: Settings,
    rows: Rows,
    y: np.ndarray,
    effects: Effects,
    start: Process | None,
    progress: bool | None,
) -> Process:
    """Estimate from ``[n]`` observations in order of time, beginning at ``start`` if it is given."""
    if settings.preset == "paper":
        return Process.fit(settings, rows, y, effects, start, progress)
    proven = isinstance(start, TunedProcess)
    tuned = TunedProcess.fit(settings, rows, y, effects, start if proven else None, progress)
    # For rain the rival would be a Laplace fit, which is slow and forecasts too few wet days.
    if proven or settings.censored:
        return tuned
    latest = slice(-_RIVAL_ROWS, None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rival = Process.fit(settings, rows.take(latest), y[latest], effects, start, progress)
    if _clearly_better(tuned, rival, rows.take(latest), y[latest]):
        return tuned
    if len(y) <= _RIVAL_ROWS and rival.converged:
        return rival
    return Process.fit(settings, rows, y, effects, rival, progress)


@torch.no_grad()
def _clearly_better(tuned: TunedProcess, rival: Process, rows: Rows, y: np.ndarray) -> bool:
    """A paired test of the daily sums of log scores, one day ahead."""
    model = assemble(rival.settings, rival.parts, rival.data(rows, y))
    given = model.train_inputs[0], model.likelihood.noise, model.train_targets
    _, days, errors, variances = local_forecasts(model.covar_module, *given, (), 1, _SCORED_ROWS)
    theirs = torch.distributions.Normal(0 * errors, rival.scale * variances.sqrt()).log_prob(
        rival.scale * errors
    )
    gains = (tuned.log_scores(rows, y, _SCORED_ROWS) - theirs).numpy()
    daily = np.bincount(np.unique(days.numpy(), return_inverse=True)[1], gains)
    return bool(daily.mean() > _STANDARD_ERRORS * daily.std() / np.sqrt(len(daily)))


_DAYS = (4, 8, 16, 32, 64, 128)
_LEADS = (1, 3, 10)
_PROBED_PLACES = 40
# In predictive standard deviations; it costs 0.04% of the mean squared error.
_TOLERANCE = 0.02
# The longest window stops doubling at this many rows.
_MOST_ROWS = 30_000


def choose_window(process: Process, rows: Rows, y: np.ndarray) -> tuple[int, int]:
    """The days with data and the rows that a window must have at least, given `rows` in order of time.

    It is the shortest whose forecasts match those of a long one. Asking the model, and not a formula for
    its range, allows for the density of the network and for recent rows screening off older ones.
    """
    settings = process.settings
    if not settings.method.startswith("vecchia"):
        # Inducing points thin out as the window grows, which would pass for a long memory.
        process = replace(process, settings=replace(settings, method="vecchia"))
    days, starts = np.unique(rows.x[:, 2], return_index=True)
    daily = int(np.median(np.diff(starts, append=len(y))))
    # However few the stations, a forecast must be able to fill its conditioning set.
    sizes = [(count, max(count * daily, 4 * settings.num_neighbors)) for count in _DAYS]
    sizes = sizes[:3] + [size for size in sizes[3:] if size[1] <= _MOST_ROWS]

    chosen = np.unique(np.linspace(max(len(y) - daily, 0), len(y) - 1, _PROBED_PLACES).astype(int))
    probes = rows.take(np.tile(chosen, len(_LEADS)))
    probes.x[:, 2] = days[-1] + np.repeat(_LEADS, len(chosen))

    def first_row(size: tuple[int, int]) -> int:
        enough_rows = int(np.searchsorted(starts, len(y) - size[1], side="right")) - 1
        return int(starts[max(min(len(days) - size[0], enough_rows), 0)])

    def forecast(size: tuple[int, int]) -> np.ndarray:
        recent = slice(first_row(size), None)
        return np.stack(process.posterior(rows.take(recent), y[recent]).moments(probes))

    reference = forecast(sizes[-1])
    for size in sizes[:-1]:
        # A record no longer than the window cannot show that the window is enough.
        if first_row(size) == 0:
            break
        if np.square((forecast(size) - reference) / reference[1]).sum(axis=0).mean() < _TOLERANCE**2:
            return size
    return sizes[-1]
