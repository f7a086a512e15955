"""The wrapper kernels. All use of GPyTorch's private seams is here."""

from .accuracy import ApproximationWarning
from .base import Approximation, ranks_of
from .fitc import FITCKernel
from .vecchia import VecchiaKernel
from .vif import VIFKernel

__all__ = ["Approximation", "ApproximationWarning", "FITCKernel", "VIFKernel", "VecchiaKernel", "ranks_of"]
