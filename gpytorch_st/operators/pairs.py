"""The kernel on a list of pairs of points."""

from torch import Tensor

from ..kernels import Covariance
from . import backend


def pair_covariances(covariance: Covariance, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return the ``[p]`` covariances of ``x[first]`` with ``x[second]``, for ``[N, D]`` points."""
    return covariance.pairs(x, first, second, backend.compiled(x))
