"""Covariance functions, and the view of any kernel that the approximations work with."""

from .covariance import Covariance, working_dtype
from .gneiting import GneitingKernel
from .terms import Terms

__all__ = ["Covariance", "GneitingKernel", "Terms", "working_dtype"]
