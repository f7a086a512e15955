"""Carrying what is known at stations to other places."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

_NEIGHBORS = 16
# Candidate nuggets, in units of the typical distance between neighbours.
_NUGGETS = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)
_CHUNK = 10_000


@dataclass(frozen=True)
class Interpolator:
    """Local ordinary kriging of vectors, with the variogram `slope * (nugget + distance)`.

    The weights sum to one and there is no trend, so far from the stations the values level off
    while their variance keeps growing.

    Attributes:
        places: `[s, 2]`.
        values: `[s, p]`.
        nugget: In the unit of `places`.
        slope: Scales the variance, summed over the `p` components. Zero if there is only one place.
    """

    places: np.ndarray
    values: np.ndarray
    nugget: float
    slope: float

    @classmethod
    def fit(cls, places: np.ndarray, values: np.ndarray) -> "Interpolator":
        """Choose the nugget and the slope by leaving out each place in turn."""
        if len(places) == 1:
            return cls(places, values, 1.0, 0.0)
        spacing = KDTree(places).query(places, 2)[0][:, 1].mean() or 1.0
        trials = []
        for nugget in spacing * np.array(_NUGGETS):
            estimate, variance = cls(places, values, nugget, 1.0).left_out()
            error = np.square(estimate - values).sum(axis=1)
            trials.append((error.mean(), float(nugget), float((error / variance).mean())))
        _, nugget, slope = min(trials)
        return cls(places, values, nugget, slope)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The `[s, p]` estimates of each place from the others, and their `[s]` error variances."""
        _, index = KDTree(self.places).query(self.places, min(_NEIGHBORS + 1, len(self.places)))
        # Among places that coincide, a place need not be its own first neighbour.
        own_last = np.argsort(index == np.arange(len(index))[:, None], axis=1, kind="stable")
        return self._krige(self.places, np.take_along_axis(index, own_last, axis=1)[:, :-1])

    def __call__(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `[n, p]` estimates and their `[n]` error variances at `[n, 2]` places."""
        _, index = KDTree(self.places).query(places, range(1, min(_NEIGHBORS, len(self.places)) + 1))
        parts = [
            self._krige(places[i : i + _CHUNK], index[i : i + _CHUNK]) for i in range(0, len(places), _CHUNK)
        ]
        estimates, variances = zip(*parts, strict=True)
        return np.concatenate(estimates), np.concatenate(variances)

    def _krige(self, targets: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, k = index.shape
        near = self.places[index]
        system = np.ones((n, k + 1, k + 1))
        system[:, :k, :k] = self.nugget + np.linalg.norm(near[:, :, None] - near[:, None], axis=-1)
        system[:, range(k + 1), range(k + 1)] = 0
        right = np.ones((n, k + 1))
        right[:, :k] = self.nugget + np.linalg.norm(near - targets[:, None], axis=-1)
        weights = np.linalg.solve(system, right[..., None])[..., 0]
        estimate = np.einsum("nk,nkp->np", weights[:, :k], self.values[index])
        return estimate, self.slope * (weights * right).sum(axis=1)
