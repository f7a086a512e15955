"""The kernels, and `Covariance`, through which the approximations evaluate any GPyTorch kernel."""

from .anisotropic import AnisotropicKernel
from .covariance import Covariance, working_dtype
from .gneiting import GneitingKernel
from .sphere import SphereKernel
from .terms import Term, Terms, formula_terms

__all__ = [
    "AnisotropicKernel",
    "Covariance",
    "GneitingKernel",
    "SphereKernel",
    "Term",
    "Terms",
    "formula_terms",
    "working_dtype",
]
