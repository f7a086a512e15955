"""Checking what is to be scored."""

import numpy as np
import torch
from numpy.typing import ArrayLike

Values = ArrayLike | torch.Tensor


def checked(**named: Values) -> list[np.ndarray]:
    """Finite float arrays, each a single number or of the shape of the first."""
    arrays: list[np.ndarray] = []
    for name, values in named.items():
        if isinstance(values, torch.Tensor):
            values = values.detach().cpu().double().numpy()
        array = np.asarray(values, dtype=float)
        if array.size == 0:
            raise ValueError(f"{name} is empty, so there is nothing to score.")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} has NaN or infinite values. Drop those rows before scoring.")
        # Broadcasting [n] against [n, 1] would score every forecast against every observation.
        if arrays and array.ndim and array.shape != arrays[0].shape:
            raise ValueError(f"{name} has shape {array.shape}; it must match observed, {arrays[0].shape}.")
        arrays.append(array)
    return arrays
