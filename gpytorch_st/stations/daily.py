"""Covariates that change from day to day, at any place."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .carrying import Carrier
from .covariates import Covariates, is_normal
from .design import Places
from .ledger import Ledger
from .network import day_numbers

# The same time of year, up to four years earlier.
YEARS_BACK = (365, 730, 1096, 1461)


@dataclass(frozen=True)
class Daily:
    """The values that were given for each daily covariate of `target`."""

    target: str
    ledgers: Mapping[str, Ledger]

    def add(self, rows: pd.DataFrame, station: np.ndarray, covariates: Covariates) -> "Daily":
        """With the values in tidy rows, whose `[n]` station numbers are given."""
        day = day_numbers(rows["date"])
        return Daily(
            self.target,
            {n: old.add(day, station, covariates.typed(rows, n)) for n, old in self.ledgers.items()},
        )

    def since(self, day: int) -> "Daily":
        """Without what no look-up from `day` on can reach."""
        reach = {name: YEARS_BACK[-1] * is_normal(name, self.target) for name in self.ledgers}
        return Daily(self.target, {name: old.since(day - reach[name]) for name, old in self.ledgers.items()})

    def lookup(
        self, network: Places, places: Places, station: np.ndarray, site: np.ndarray, day: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `[n, k]` values and their error variances. One that is missing comes from other stations.

        Args:
            network: The stations that the ledgers number.
            places: `[s]` places.
            station: `[s]` numbers in `network`, or -1.
            site: `[n]` indices into `places`.
            day: `[n]` days.
        """
        values, variances = np.zeros((2, len(day), len(self.ledgers)))
        for j, name in enumerate(self.ledgers):
            for key, rows in pd.Series(day).groupby(day).indices.items():
                # The last entry stays empty, for the places that are no station.
                known = np.append(self._on(name, int(key), len(network.xy)), np.nan)
                values[rows, j] = known[station[site[rows]]]
                if len(gaps := rows[np.isnan(values[rows, j])]):
                    have = np.flatnonzero(~np.isnan(known))
                    estimate, variance = Carrier(network.take(have), known[have, None])(
                        places.take(site[gaps])
                    )
                    values[gaps, j], variances[gaps, j] = estimate[:, 0], variance
        return values, variances

    def _on(self, name: str, day: int, size: int) -> np.ndarray:
        known, days = np.full(size, np.nan), self.ledgers[name].days
        for back in (*YEARS_BACK[::-1], 0) if is_normal(name, self.target) else (0,):
            if day - back in days:
                stations, values = days[day - back]
                known[stations] = values
        if np.isnan(known).all():
            raise ValueError(
                f"The covariate {name!r} changes daily, and no station has it on {np.datetime64(day, 'D')}. "
                f"Give it for that day, in rows whose {self.target} may be empty, "
                "or choose covariates without it."
            )
        return known
