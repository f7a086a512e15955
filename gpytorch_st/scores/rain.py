"""The CRPS of Y = max(0, X)^power for a normal X, by quadrature.

With Q(z) = max(0, loc + scale z)^power, CRPS = 2 ∫ (1[y < Q(z)] - Φ(z)) (Q(z) - y) φ(z) dz. The integrand
is smooth but for the points where Q leaves zero and where it passes y, so the integral is split there.
"""

import numpy as np
from scipy.special import ndtr

_NODES = 48
# The weight Φ(-|z|) φ(z) is below 1e-22 beyond this, and φ alone below 1e-15 beyond the second.
_NEAR, _FAR = 7.0, 8.5
_CHUNK = 2048


def censored_crps(y: np.ndarray, loc: np.ndarray, scale: np.ndarray, power: np.ndarray) -> np.ndarray:
    """One score for each `y`. The arguments broadcast and are not checked."""
    rows = np.stack(np.broadcast_arrays(y, loc, scale, power)).reshape(4, -1)
    amount, mu, sigma, exponent = rows
    dry, seen = -mu / sigma, (amount ** (1 / exponent) - mu) / sigma
    below = _integral(rows, np.maximum(dry, -_NEAR), np.minimum(seen, _FAR), -1)
    above = _integral(rows, np.maximum(seen, -_FAR), np.full_like(seen, _NEAR), 1)
    return (amount * ndtr(dry) ** 2 + below + above).reshape(np.shape(y))


def _integral(rows: np.ndarray, start: np.ndarray, stop: np.ndarray, side: int) -> np.ndarray:
    """2 ∫ Φ(-side z) side (Q(z) - y) φ(z) dz from `start` to `stop`, for `[4, n]` rows."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # Squaring crowds the nodes at the start, where a fractional power is not smooth.
    root = (nodes + 1) / 2
    nodes, weights = root**2, weights * root * np.sqrt(2 / np.pi)
    total, needed = np.zeros(len(start)), np.flatnonzero(start < stop)
    for first in range(0, len(needed), _CHUNK):
        part = needed[first : first + _CHUNK]
        y, loc, scale, power = rows[:, part, None]
        width = stop[part] - start[part]
        z = start[part, None] + width[:, None] * nodes
        gap = np.maximum(loc + scale * z, 0) ** power - y
        total[part] = side * width * ((ndtr(-side * z) * gap * np.exp(-z * z / 2)) @ weights)
    return total
