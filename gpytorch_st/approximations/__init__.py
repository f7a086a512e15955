"""The wrapper kernels. All use of GPyTorch's private seams is here."""

from .base import Approximation
from .vecchia import VecchiaKernel

__all__ = ["Approximation", "VecchiaKernel"]
