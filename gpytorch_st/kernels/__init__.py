"""Covariance functions, and the view of any kernel that the approximations work with."""

from .covariance import Covariance, working_dtype
from .gneiting import GneitingKernel
from .terms import Term, Terms, formula_terms

__all__ = ["Covariance", "GneitingKernel", "Term", "Terms", "formula_terms", "working_dtype"]
