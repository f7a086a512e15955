"""Laplace inference for likelihoods that are log-concave in the latent process.

`objective` and `prediction` both call `latent.solve_latents`. For each batch entry, it builds a `dense` or a
`sparse` prior and finds the posterior `mode`. Sparse posteriors use the `solvers`.

Throughout, ``b`` is the latent process less its mean, ``K`` is its prior covariance, and the diagonal ``W``,
the curvature, is minus the second derivative of ``log p(y | b)``.
"""

from .model import LaplaceGP
from .objective import LaplaceMarginalLogLikelihood
from .solvers.base import NotConvergedError

__all__ = ["LaplaceGP", "LaplaceMarginalLogLikelihood", "NotConvergedError"]
