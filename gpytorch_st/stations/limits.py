"""Requests that are refused before any work is done."""

import os
from pathlib import Path

import numpy as np

from .settings import Settings

MAX_HORIZON = 366
MAX_FORECASTS = 5_000_000
MAX_JOINT = 5_000
MAX_SAMPLED = 100_000_000


def check_horizon(horizon: int) -> None:
    """Refuse a horizon that `Forecaster.forecast` cannot serve."""
    if (
        isinstance(horizon, bool)
        or not isinstance(horizon, int | np.integer)
        or not 1 <= horizon <= MAX_HORIZON
    ):
        raise ValueError(f"horizon must be a whole number of days from 1 to {MAX_HORIZON}, not {horizon!r}.")


def check_size(places: int, horizon: int) -> None:
    """Refuse too many places times days."""
    check_horizon(horizon)
    if places * int(horizon) > MAX_FORECASTS:
        raise ValueError(
            f"{places:,} places times {horizon} days is more than the limit of {MAX_FORECASTS:,} forecasts. "
            "Use a coarser grid, fewer places or a shorter horizon."
        )


def check_samples(rows: int, count: int) -> None:
    """Refuse joint samples whose covariance or whose result is too large."""
    if rows > MAX_JOINT:
        raise ValueError(
            f"Joint samples are limited to {MAX_JOINT:,} places times days, not {rows:,}. "
            "Use fewer places or a shorter horizon."
        )
    if rows * count > MAX_SAMPLED:
        raise ValueError(
            f"{count:,} samples of {rows:,} forecasts exceed {MAX_SAMPLED:,} values. Draw fewer at a time."
        )


def check_memory(settings: Settings, rows: int) -> None:
    """Refuse a fit whose arrays alone exceed the machine's memory. One that passes may still run out."""
    k = 0 if settings.method.startswith("fitc") else min(settings.num_neighbors, rows)
    m = 0 if settings.method.startswith("vecchia") else min(settings.num_inducing, rows)
    # Laplace inference also keeps its probes and, with inducing points, every row's features.
    each = 200 + 12 * k + (1000 + 16 * m if settings.censored else 0)
    needed, memory = rows * each + 32 * m * m + 256 * k * k, _memory()
    if needed > memory:
        raise ValueError(
            f"Fitting {rows:,} rows by {settings.method} needs at least {needed / 1e9:,.1f} GB, "
            f"but there are {memory / 1e9:,.1f} GB. "
            "Use a shorter period, or fewer stations, neighbours or inducing points."
        )


def _memory() -> float:
    """The bytes of the machine or of its container, or infinity where the system does not tell."""
    total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else np.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total
