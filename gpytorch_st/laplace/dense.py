"""The exact prior of a plain kernel. The state is ``K^-1 b``, so ``K`` may be singular."""

from functools import cached_property

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor


class DensePrior:
    """A `LatentPrior` with an ``[n, n]`` covariance."""

    def __init__(self, covariance: Tensor) -> None:
        self.tensors, self.covariance = [covariance], covariance.detach()

    def origin(self) -> Tensor:
        return self.covariance.new_zeros(len(self.covariance))

    def values(self, state: Tensor) -> Tensor:
        return self.covariance @ state

    def penalty(self, state: Tensor) -> Tensor:
        return 0.5 * state @ self.values(state)

    def given(self, curvature: Tensor) -> "DensePosterior":
        return DensePosterior(self.covariance, curvature)


class DensePosterior:
    """A `LatentPosterior` through ``I + W^(1/2) K W^(1/2) = L L'``, whose eigenvalues are at least one."""

    exact = True

    def __init__(self, covariance: Tensor, curvature: Tensor) -> None:
        self.covariance, self._root = covariance, curvature.sqrt().unsqueeze(1)
        # Where the data outweigh the prior, the usual formulas subtract nearly equal numbers.
        self._informed = curvature * covariance.diagonal() > 1
        inner = self._root * covariance * self._root.mT
        inner.diagonal().add_(1)
        self._factor, failed = torch.linalg.cholesky_ex(inner)
        if failed:
            raise NotPSDError("The kernel's covariance is not positive semi-definite. Check its parameters.")

    def whiten(self, cross: Tensor) -> Tensor:
        """For ``[n, q]`` cross-covariances, ``V`` such that the data take ``V'V`` from the covariance."""
        return torch.linalg.solve_triangular(self._factor, self._root * cross, upper=False)

    def _state_of_solve(self, vector: Tensor) -> Tensor:
        """``K^-1 (K^-1 + W)^-1 vector``."""
        root, weak = self._root.squeeze(1), vector.masked_fill(self._informed, 0)
        rhs = torch.where(self._informed, vector / root, 0.0) - root * (self.covariance @ weak)
        half = torch.linalg.solve_triangular(self._factor, rhs.unsqueeze(1), upper=False)
        return weak + root * torch.linalg.solve_triangular(self._factor.mT, half, upper=True).squeeze(1)

    def solve_transposed(self, vector: Tensor) -> Tensor:
        """``(I + K W)^-1 vector``."""
        root, weak = self._root.squeeze(1), ~self._informed
        solved = torch.cholesky_solve((root * vector).unsqueeze(1), self._factor).squeeze(1)
        return torch.where(weak, vector - self.covariance @ (root * solved), solved / root)

    def step(self, state: Tensor, slope: Tensor) -> tuple[Tensor, float]:
        direction = self._state_of_solve(slope - state)
        return direction, float((slope - state) @ self.covariance @ direction)

    def log_determinant(self) -> Tensor:
        return 2 * self._factor.diagonal().log().sum()

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self._factor)

    def variances(self) -> Tensor:
        result, weak = (1 - self._inverse.diagonal()) / self._root.squeeze(1).square(), ~self._informed
        result[weak] = self.covariance.diagonal()[weak] - self.whiten(self.covariance[:, weak]).square().sum(
            0
        )
        return result

    def gradients(self, state: Tensor, slope: Tensor, pull: Tensor) -> tuple[Tensor, list[Tensor]]:
        adjoint = self._state_of_solve(pull)
        trace = self._root * self._inverse * self._root.mT
        return self.covariance @ adjoint, [torch.addr(trace, 0.5 * state + adjoint, state, beta=-0.5)]
