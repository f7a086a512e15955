"""Places as unit vectors, which know nothing of the date line or the poles."""

import numpy as np
from numpy.typing import ArrayLike


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """`[..., 3]` points whose straight distances rank as those along the surface do."""
    east, north = np.radians(np.asarray(lon, dtype=float)), np.radians(np.asarray(lat, dtype=float))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)
