"""The wrapper kernels. All use of GPyTorch's private seams is here."""

from .base import Approximation, ranks_of
from .fitc import FITCKernel
from .vecchia import VecchiaKernel
from .vif import VIFKernel

__all__ = ["Approximation", "FITCKernel", "VIFKernel", "VecchiaKernel", "ranks_of"]
