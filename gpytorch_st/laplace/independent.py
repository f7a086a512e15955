"""The posterior of a `SparsePrior` without neighbours, which is FITC.

``H`` is then diagonal. With ``h = 1 / (1 + W D)``, ``X = (1 - h) U``, and ``z`` has the precision
``I + U' W h U``.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..operators.backend import chunks
from ..operators.lowrank import inverse_root
from ..operators.precision import DiagonalSolver, Precision
from ..operators.products import gram, square_product
from .coupling import factor_precision, solve_guided

if TYPE_CHECKING:
    from .sparse import SparsePrior

# Up to this rank, forming the precision takes less time than the passes over U of conjugate gradients.
_DIRECT_RANK = 256


class IndependentPosterior:
    """The `Posterior`, with the `solver`, `responses` and `root` of a `SparsePosterior`."""

    exact = True

    def __init__(self, prior: "SparsePrior", curvature: Tensor) -> None:
        self.prior, self.curvature = prior, curvature
        self.kept = 1 / (1 + curvature * prior.variances)
        self.weights = curvature * self.kept

    @cached_property
    def solver(self) -> DiagonalSolver:
        prior = self.prior
        return DiagonalSolver(Precision(prior.weights, prior.variances, prior.graph, self.curvature))

    @cached_property
    def _factor(self) -> Tensor:
        self.prior.guide = factor_precision(gram(self.prior.features, self.weights.sqrt()))
        return self.prior.guide

    @cached_property
    def root(self) -> Tensor:
        return inverse_root(self._factor)

    @cached_property
    def responses(self) -> Tensor:
        return self.prior.features * (1 - self.kept).unsqueeze(1)

    def _solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        """Apply the covariance of ``z``."""
        u, rhs, found = self.prior.features, rhs.unsqueeze(1), None
        if len(rhs) > _DIRECT_RANK and "_factor" not in vars(self):
            weights = self.weights.unsqueeze(1)
            found = solve_guided(lambda z: z + u.mT @ (weights * (u @ z)), self.prior.guide, rhs, tolerance)
        return (torch.cholesky_solve(rhs, self._factor) if found is None else found).squeeze(1)

    def step(self, state: Tensor, slope: Tensor) -> tuple[Tensor, float]:
        u, variances, (e, z) = self.prior.features, self.prior.variances, self.prior.parts(state)
        ascent = slope - e / variances
        alone = variances * self.kept * ascent
        reduced = (slope - self.curvature * alone) @ u - z
        by_z = self._solve(reduced, 1e-4)
        by_e = alone - variances * self.weights * (u @ by_z)
        return torch.cat([by_e, by_z]), float(alone @ ascent + reduced @ by_z)

    def log_determinant(self) -> Tensor:
        return 2 * self._factor.diagonal().log().sum() - self.kept.log().sum()

    @cached_property
    def _spread(self) -> tuple[Tensor, Tensor]:
        """``U Var[z]``, and the variances of ``U z``."""
        u = self.prior.features
        spread = square_product(u, self.root @ self.root.mT)
        spans = chunks(len(u), u.size(1), u.device)
        return spread, torch.cat([torch.linalg.vecdot(spread[rows], u[rows]) for rows in spans])

    def variances(self) -> Tensor:
        return self.kept * (self.prior.variances + self.kept * self._spread[1])

    def gradients(self, state: Tensor, slope: Tensor, pull: Tensor) -> tuple[Tensor, list[Tensor]]:
        u, variances, (e, z) = self.prior.features, self.prior.variances, self.prior.parts(state)
        adjoint_z = self._solve((self.kept * pull) @ u, 1e-10)
        smooth = u @ adjoint_z
        moved, other = self.kept * (variances * pull + smooth), self.kept * pull - self.weights * smooth
        # U Var[z] is as large as U, and turns into its gradient.
        by_features, explained = self._spread
        del self._spread
        by_features.mul_(-self.weights.unsqueeze(1))
        by_features.addmm_(torch.stack([slope + other, slope], 1), torch.stack([z, adjoint_z]))
        own = e / variances
        by_variances = 0.5 * (own * (own + 2 * other) + self.weights * (self.weights * explained - 1))
        return moved, [torch.zeros_like(self.prior.weights), by_variances, by_features]
