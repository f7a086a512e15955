"""The Gneiting kernel, and `Covariance`, through which the approximations evaluate any GPyTorch kernel."""

from .covariance import Covariance, working_dtype
from .gneiting import GneitingKernel
from .terms import Term, Terms, formula_terms

__all__ = ["Covariance", "GneitingKernel", "Term", "Terms", "formula_terms", "working_dtype"]
