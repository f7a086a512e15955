"""Values by day and station, kept so that adding a day costs no more than that day."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Ledger:
    """For each day, the sorted numbers of the stations that have a value, and those values."""

    days: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def add(self, day: np.ndarray, station: np.ndarray, value: np.ndarray) -> "Ledger":
        """A ledger with these `[n]` rows too. They replace earlier values, unless they are NaN."""
        order = np.lexsort((station, day))
        order = order[~np.isnan(value[order])]
        keys, starts = np.unique(day[order], return_index=True)
        days = dict(self.days)
        for key, rows in zip(keys.tolist(), np.split(order, starts)[1:], strict=True):
            stations, values = station[rows], value[rows]
            if key in days:
                stations, first = np.unique(np.concatenate([stations, days[key][0]]), return_index=True)
                values = np.concatenate([values, days[key][1]])[first]
            days[key] = stations, values
        return Ledger(days)

    def since(self, day: int) -> "Ledger":
        """Without the days before `day`."""
        return Ledger({key: entry for key, entry in self.days.items() if key >= day})

    def recent(self, days: int, rows: int) -> "Ledger":
        """The fewest last days that number `days` and hold `rows`, or all of them."""
        for key in sorted(self.days, reverse=True):
            days, rows = days - 1, rows - len(self.days[key][0])
            if days <= 0 and rows <= 0:
                return self.since(key)
        return self

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `[n]` days, stations and values, in that order of precedence."""
        keys = sorted(self.days)
        if not keys:
            return np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
        stations, values = zip(*(self.days[key] for key in keys), strict=True)
        return np.repeat(keys, [len(s) for s in stations]), np.concatenate(stations), np.concatenate(values)
