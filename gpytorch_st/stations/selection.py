"""Fit the process of a preset. The default keeps the paper's model unless the data show a better one."""

import warnings

import numpy as np
import torch

from ..training.forecast import local_forecasts
from .effects import Effects
from .model import assemble
from .process import Process, Rows
from .settings import Settings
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
