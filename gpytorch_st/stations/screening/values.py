"""Compare values with the climate and with the same day's values nearby.

Weather moves many stations together, however extreme it is. A typo moves one. A change of units moves all of
them at once, by more than weather does, and converting them back undoes it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from .findings import KEEP

_NEIGHBORS = 8
# The next three are in the climate's standard deviations. A wild value lies at least this far outside
# the range of its neighbours. Amounts get more room, since a fire or a gust is real at one station alone.
_LEAST_EXCESS, _LEAST_EXCESS_OF_AMOUNTS = 2.0, 3.0
# No weather moves a network this far, or sets a station this far from the median of those around it.
_IMPOSSIBLE = 7.0
# A network's level is suspect beyond this. A conversion must bring it within half of that.
_SUSPECT = 4.0
# In the standard deviations of daily changes, and in days: a jump, and how long it lasts if it is no weather.
_RARE_JUMP, _STRETCH = 7.0, 15
# A wild value also exceeds that range by this many standard deviations given its nearest neighbour.
_EXCESS_SD = 6.0
# Rain is wild above this many times the 95% quantile of wet days and the most that fell nearby.
_RAIN_FACTOR, _NEARBY_FACTOR = 10.0, 3.0

Conversions = dict[str, Callable[[np.ndarray], np.ndarray]]
TEMPERATURES: Conversions = {
    "in Fahrenheit": lambda y: (y - 32) / 1.8,
    "in Celsius, where the earlier ones were in Fahrenheit": lambda y: y * 1.8 + 32,
    "in kelvin": lambda y: y - 273.15,
    "in tenths": lambda y: y / 10,
}
# A cold wave looks like either of these, so they can only name the cause of a leap that is refused anyway.
_WEAK = ("in Celsius, where the earlier ones were in Fahrenheit", "in tenths")
AMOUNTS: Conversions = {
    f"in a unit {factor:,} times {word}": lambda y, ratio=factor**sign: y * ratio  # type: ignore[misc]
    for factor in (1000, 100)
    for word, sign in (("smaller", -1.0), ("larger", 1.0))
}


def robust_sd(values: np.ndarray) -> float:
    """Return the standard deviation of normal values about zero, in a way that ignores outliers."""
    return float(np.quantile(np.abs(values), 0.9) / 1.645)


@dataclass(frozen=True)
class Expected:
    """``n`` values with their climate. ``mean`` and ``sd`` describe their roots ``value ** (1 / power)``."""

    xy: np.ndarray  # [n, 2]
    day: np.ndarray
    value: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    mean_sd: np.ndarray  # the error of `mean`
    power: float | None

    def anomalies(self, value: np.ndarray | None = None) -> np.ndarray:
        """Return the ``[n]`` standardised departures of the values, or of others in their place."""
        value = self.value if value is None else value
        return ((value.clip(0) ** (1 / self.power) if self.power else value) - self.mean) / self.sd

    def value_of(self, anomalies: np.ndarray) -> np.ndarray:
        """Invert `anomalies`."""
        root = self.mean + self.sd * anomalies
        return root.clip(0) ** self.power if self.power else root


def neighbors(xy: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's ``[n, k]`` nearest rows on its day, padded with -1, and the distance of the first."""
    index, nearest = np.full((len(day), _NEIGHBORS), -1), np.full(len(day), np.inf)
    order = np.argsort(day, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(day[order])) + 1):
        if (k := min(_NEIGHBORS, len(rows) - 1)) > 0:
            distance, found = KDTree(xy[rows]).query(xy[rows], k + 1)
            # Among stations at one place, a row need not come first.
            others = np.argsort(found == np.arange(len(rows))[:, None], axis=1, kind="stable")[:, :k]
            index[rows, :k], nearest[rows] = rows[np.take_along_axis(found, others, 1)], distance[:, 1]
    return index, nearest


def wild_values(
    expected: Expected, correlation: Callable[[np.ndarray], np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the values that their neighbours contradict, and what those lead one to expect.

    ``correlation`` gives that of two anomalies at a distance. Without it, it is estimated from these rows.
    """
    z, (index, distance) = expected.anomalies(), neighbors(expected.xy, expected.day)
    around = np.sort(np.append(z, np.nan)[index], axis=1)
    number, rows = (index >= 0).sum(axis=1), np.arange(len(z))
    # Of two middle values, that nearer to the climate is the less likely to be wild itself.
    lower, upper = around[rows, (number - 1).clip(0) // 2], around[rows, number // 2]
    centre = np.nan_to_num(np.where(np.abs(lower) < np.abs(upper), lower, upper))
    around[np.abs(around - centre[:, None]) > _IMPOSSIBLE] = np.nan
    # With few neighbours the climate counts as one, so that an ordinary value cannot give way to a wild one.
    around = np.column_stack([around, centre, np.where(number < 3, 0, np.nan)])
    low, high = np.fmin.reduce(around, axis=1), np.fmax.reduce(around, axis=1)
    excess = np.maximum(low - z, z - high) - 3 * expected.mean_sd / expected.sd
    wild = excess > (_LEAST_EXCESS_OF_AMOUNTS if expected.power else _LEAST_EXCESS)
    alone, paired = wild & (number == 0), wild & (number > 0)
    wild[alone] = excess[alone] > _IMPOSSIBLE
    if paired.any():
        if correlation is None:
            spread = _spread(z, index[:, 0], distance)[paired]
        else:
            spread = np.sqrt(1 - correlation(distance[paired]) ** 2)
        wild[paired] = excess[paired] > _EXCESS_SD * spread
    return wild, expected.value_of(centre)


def _spread(z: np.ndarray, nearest: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Estimate each anomaly's standard deviation given its nearest neighbour's, from pairs as far apart."""
    paired, spread = np.flatnonzero(nearest >= 0), np.ones(len(z))
    for rows in np.array_split(paired[np.argsort(distance[paired])], np.clip(len(paired) // 500, 1, 10)):
        rho = max(1 - robust_sd(z[rows] - z[nearest[rows]]) ** 2 / 2, 0)
        spread[rows] = np.sqrt(1 - rho**2)
    return spread


def wild_rain(xy: np.ndarray, day: np.ndarray, y: np.ndarray, heavy: float, least: float) -> np.ndarray:
    """Return a mask of the amounts that no cloudburst explains, given the 95% quantile of wet days."""
    wild = y > max(_RAIN_FACTOR * heavy, least)
    for rows in (np.flatnonzero(day == each) for each in np.unique(day[wild])):
        if len(rows) >= 3 and wild[rows].mean() > 0.5:
            raise _unit_error(day[rows[0]], float(np.median(y[rows])), "in another unit")
        nearby = np.append(y[rows], 0)[neighbors(xy[rows], day[rows])[0]]
        wild[rows] &= y[rows] > _NEARBY_FACTOR * nearby.max(axis=1)
    return wild


def check_units(expected: Expected, judged: np.ndarray, conversions: Conversions) -> None:
    """Refuse a day on which the network's values leap to another unit. Only ``judged`` rows can be blamed."""
    enough = pd.Series(judged).groupby(expected.day).sum() >= 3
    level = pd.Series(expected.anomalies()).groupby(expected.day).median()
    # After a pause, the day before says nothing.
    before = level.shift().where(level.index.diff() <= 3, 0.0)
    jump = (level - before).abs()
    # A long stretch in another unit inflates the climate's spread. It starts with a rare jump that lasts.
    step = (level[::-1].rolling(_STRETCH).median()[::-1] - level.shift().rolling(_STRETCH).median()).abs()
    lasting = (jump > _RARE_JUMP * robust_sd(jump.to_numpy())) & (step > 0.7 * jump)
    for day in level.index[enough & (((level.abs() > _SUSPECT) & (jump > _SUSPECT)) | lasting)]:
        own = expected.day == day
        converted = {name: expected.anomalies(undo(expected.value)) for name, undo in conversions.items()}
        levels_after = {name: np.median(anomalies[own]) for name, anomalies in converted.items()}
        # Of the conversions that fit, the first is the most common.
        fitting = [
            name
            for name, after in levels_after.items()
            if abs(after - before[day]) < jump[day] / 4 or (abs(after) < _SUSPECT / 2 and not lasting[day])
        ]
        impossible = min(abs(level[day]), jump[day]) > _IMPOSSIBLE
        if impossible or set(fitting) - set(() if lasting[day] else _WEAK):
            raise _unit_error(day, float(np.median(expected.value[own])), [*fitting, "in another unit"][0])


def _unit_error(day: int, typical: float, unit: str) -> ValueError:
    return ValueError(
        f"On {np.datetime64(int(day), 'D')} the stations' values leap to about {typical:.3g}, which "
        f"weather does not explain. Are they {unit}? Correct them, or state their unit when reading them. "
        f"Nothing was changed. To accept them, set {KEEP}."
    )
