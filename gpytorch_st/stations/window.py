"""How much of the past a forecast needs."""

from dataclasses import replace

import numpy as np

from .process import Process, Rows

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
