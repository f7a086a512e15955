"""The latent prior and posterior under Vecchia, FITC and VIF.

The prior is ``b = e + U z``. The residual ``e ~ N(0, Q^-1)`` has the Vecchia precision ``Q = B' D^-1 B``, and
``z ~ N(0, I)`` holds the whitened values at the ``M`` inducing points. Vecchia has no ``z``, and FITC has
``B = I``. The state is ``(e, z)``.

With ``H = Q + W`` and the coupling matrix ``X = H^-1 W U``, eliminating ``e`` leaves ``z`` with the posterior
precision ``I + X' Q X + (U - X)' W (U - X)``. In this form an error in ``X`` matters only to second order.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..graph.conditioning import Graph
from ..operators.lowrank import inverse_root
from ..operators.products import gram, square_product
from ..operators.vecchia import multiply, outer
from .features import gram_times, row_chunks, times, transposed_times, weighted_gram
from .solvers import SolverChoice
from .solvers.base import DiagonalSolver, NotConvergedError, Precision, SelectedInverse
from .solvers.iterative import LinearMap, conjugate_gradients

# If an old preconditioner needs more iterations than this, the precision of z is factored again.
_STALE = 12
# Up to this rank, factoring that precision is faster than the passes over U of conjugate gradients.
_DIRECT_RANK = 100
# The columns of X are solved for in multiples of this number, for each thread.
_COLUMNS = 8
# FITC's preconditioner is estimated from a sample with at least this many rows for each inducing point.
_SAMPLE = 100
# The relative tolerance of a rough Newton step.
_ROUGH = 0.1
# Where W D exceeds this, the data almost determine a point's value.
_INFORMED = 1e3


class SparsePrior:
    """The `LatentPrior` ``b = e + U z``.

    Args:
        weights: The ``[P, m]`` kriging weights in ``B``, for the graph's ``P`` distinct patterns.
        variances: The ``[P]`` conditional variances ``D``.
        features: The ``[n, M]`` matrix ``U``, which may be float32. See `features`.
        graph: The conditioning sets.
        choose_solver: Makes the solver for each ``H``.

    Attributes:
        preconditioner: The last Cholesky factor of the posterior precision of ``z``. It preconditions the
            Newton steps for other ``W``.
    """

    def __init__(
        self, weights: Tensor, variances: Tensor, features: Tensor, graph: Graph, choose_solver: SolverChoice
    ) -> None:
        self.tensors = [weights, variances, features]
        self.graph, self.choose_solver = graph, choose_solver
        self.weights, self.features = weights.detach(), features.detach()
        self.variances = graph.per_row(variances.detach())
        self.preconditioner: Tensor | None = None

    def zero_state(self) -> Tensor:
        return self.variances.new_zeros(sum(self.features.shape))

    def split(self, state: Tensor) -> tuple[Tensor, ...]:
        """Return the state's parts ``e`` and ``z``."""
        return state.split(list(self.features.shape))

    def errors(self, e: Tensor) -> Tensor:
        """Return the kriging errors ``B e``."""
        return multiply(self.weights, self.graph, e.unsqueeze(1)).squeeze(1)

    def values(self, state: Tensor) -> Tensor:
        e, z = self.split(state)
        return e + times(self.features, z)

    def state_with(self, values: Tensor, near: Tensor) -> Tensor:
        """Return a state whose ``b`` is ``values``. Its ``z`` is that of the state ``near``, or else zero."""
        zero = self.zero_state()
        _, z = self.split(near if near.shape == zero.shape else zero)
        return torch.cat([values - times(self.features, z), z])

    def penalty(self, state: Tensor) -> Tensor:
        e, z = self.split(state)
        return 0.5 * ((self.errors(e).square() / self.variances).sum() + z @ z)

    def factor_precision(self, information: Tensor) -> Tensor:
        """Return the Cholesky factor of ``I + information``, and keep it. The argument is overwritten."""
        information.diagonal().add_(1)
        factor, failed = torch.linalg.cholesky_ex(information)
        if failed:
            raise NotPSDError("The posterior precision at the inducing points is singular in rounding.")
        self.preconditioner = factor
        return factor

    def posterior(self, curvature: Tensor) -> "SparsePosterior | FITCPosterior":
        independent = self.features.size(1) and not self.weights.size(1)
        return (FITCPosterior if independent else SparsePosterior)(self, curvature)


class Coupling(NamedTuple):
    """The part of the posterior that involves ``z``, whose precision is ``C C'``."""

    coupling_matrix: Tensor  # [n, M]: X
    factor: Tensor  # [M, M]: C
    root: Tensor  # [M, M]: C^-T


class _LowRankMoments(NamedTuple):
    """The terms that the uncertainty of ``z`` adds to the variances of ``b`` and to the gradient."""

    variances: Tensor  # [n]
    errors: Tensor  # [n]: to `SelectedInverse.errors`
    cross_terms: Tensor  # [P, m]: to `SelectedInverse.cross_terms`
    grad_features: Tensor  # [n, M]


class SparsePosterior:
    """The `LatentPosterior` of Vecchia and VIF. Its ``solver`` solves with ``H``."""

    def __init__(self, prior: SparsePrior, curvature: Tensor) -> None:
        self.prior, self.curvature = prior, curvature.unsqueeze(1)
        self.precision = Precision(prior.weights, prior.variances, prior.graph, curvature)
        self.solver = prior.choose_solver(self.precision)
        self.exact, self.rank = self.solver.exact, prior.features.size(1)

    @cached_property
    def _initial_scale(self) -> Tensor | None:
        """``1 / W`` where the data almost determine a point and zero elsewhere, or None if nowhere."""
        informed = self.curvature * self.prior.variances.unsqueeze(1) > _INFORMED
        return torch.where(informed, 1 / self.curvature, 0.0) if informed.any() else None

    def solve_sparse(self, rhs: Tensor, tolerance: float) -> Tensor:
        """Return ``H^-1 rhs``, such that ``rhs - W H^-1 rhs`` also meets the tolerance for any ``W``."""
        if self._initial_scale is None:
            return self.solver.solve(rhs, tolerance)
        start = self._initial_scale * rhs
        return start + self.solver.solve(
            rhs * (self._initial_scale == 0) - self.precision.prior(start), tolerance
        )

    def _factor_rows(self, rows: slice, x: Tensor) -> tuple[Tensor, Graph, Tensor]:
        """Return the weights and graph of some rows of ``B``, and the rows of ``x`` that they multiply."""
        weights, graph = self.prior.weights, self.prior.graph
        neighbors, x = graph.neighbors[rows], x[: rows.stop]
        if x.dtype != weights.dtype:
            # Only the rows that are needed are widened. The extra last entry takes the padding.
            needed = torch.zeros(rows.stop + 1, dtype=torch.bool, device=x.device)
            needed[neighbors], needed[rows], needed[-1] = True, True, False
            x = x[needed[:-1]].to(weights.dtype)
            neighbors = torch.where(needed, needed.cumsum(0) - 1, -1)[neighbors]
        return weights[graph.pattern[rows]], Graph.unshared(neighbors, len(x)), x

    def _compute_coupling(self, tolerance: float) -> Coupling:
        u, w = self.prior.features, self.curvature
        x, inner = torch.empty_like(u), w.new_zeros(self.rank, self.rank)
        least = _COLUMNS * torch.get_num_threads()
        width = max(least, 2**23 // len(u) // least * least)
        for start in range(0, self.rank, width):
            x[:, start : start + width] = self.solve_sparse(w * u[:, start : start + width], tolerance)
        for rows in row_chunks(u):
            weights, graph, near = self._factor_rows(rows, x)
            inner += gram(multiply(weights, graph, near), self.prior.variances[rows].rsqrt())
            inner += gram(u[rows] - near[rows.start - rows.stop :], w[rows, 0].sqrt())
        factor = self.prior.factor_precision(inner)
        return Coupling(x, factor, inverse_root(factor))

    @cached_property
    def coupling(self) -> Coupling:
        """The `Coupling`. It takes a solve for each inducing point, so it is computed at the mode only."""
        return self._compute_coupling(1e-10 if self.exact else 1e-3)

    @property
    def coupling_matrix(self) -> Tensor:
        """The ``[n, M]`` matrix ``X``."""
        return self.coupling.coupling_matrix

    @property
    def root(self) -> Tensor:
        """An ``[M, M]`` square root of the posterior covariance of ``z``."""
        return self.coupling.root

    def solve_joint(self, rhs_e: Tensor, rhs_z: Tensor, tolerance: float) -> Tensor:
        """Solve with the joint posterior precision of ``(e, z)``, and return the solution as a state."""
        u, w, rhs_e = self.prior.features, self.curvature, rhs_e.unsqueeze(1)
        if not self.rank:
            return self.solve_sparse(rhs_e, tolerance).squeeze(1)
        inner = 1e-3 * tolerance
        rhs = rhs_z - transposed_times(u, (w * self.solve_sparse(rhs_e, inner)).squeeze(1))

        def product(z: Tensor) -> Tensor:
            weighted = w * times(u, z).unsqueeze(1)
            return z + transposed_times(u, (weighted - w * self.solve_sparse(weighted, inner)).squeeze(1))

        result = _solve_preconditioned(product, self.prior.preconditioner, rhs, tolerance)
        if result is None:
            # The precision of z is I + U' (W - W H^-1 W) U. The columns of U are smooth, so the matrix in
            # brackets acts on them nearly as the diagonal of its row sums does.
            row_sums = (w - w * self.solve_sparse(w, 1e-4)).squeeze(1).clamp_min(0)
            factor = self.prior.factor_precision(weighted_gram(u, row_sums))
            result = _solve_preconditioned(product, factor, rhs, tolerance, 4 * _STALE)
        if result is None:
            result = _solve_preconditioned(product, self._compute_coupling(1e-2).factor, rhs, tolerance, 200)
        if result is None:
            raise NotConvergedError(
                "Conjugate gradients did not converge at the inducing points. Use fewer of them."
            )
        e = self.solve_sparse(rhs_e - w * times(u, result).unsqueeze(1), tolerance)
        return torch.cat([e.squeeze(1), result])

    def newton_step(self, state: Tensor, grad: Tensor, rough: bool) -> tuple[Tensor, float]:
        e, z = self.prior.split(state)
        grad_e = grad - self.precision.prior(e.unsqueeze(1)).squeeze(1)
        grad_joint = grad_e, transposed_times(self.prior.features, grad) - z
        direction = self.solve_joint(*grad_joint, _ROUGH if rough else 1e-4 if self.exact else 1e-2)
        return direction, float(direction @ torch.cat(grad_joint))

    def log_determinant(self) -> Tensor:
        sparse = self.solver.log_determinant() + self.prior.variances.log().sum()
        return sparse + 2 * self.coupling.factor.diagonal().log().sum()

    @cached_property
    def _selected_inverse(self) -> SelectedInverse:
        return self.solver.selected_inverse()

    @cached_property
    def _low_rank_moments(self) -> _LowRankMoments:
        prior, (x, _, root) = self.prior, self.coupling
        variances, errors = torch.zeros_like(prior.variances), torch.zeros_like(prior.variances)
        cross_terms, covariance = torch.zeros_like(prior.weights), (root @ root.mT).to(x.dtype)
        # X is as large as U, so it is overwritten with the gradient in U. That runs from the last row to the
        # first, because a row reads only earlier rows of X.
        del self.coupling
        for rows in reversed(row_chunks(x)):
            weights, graph, near = self._factor_rows(rows, x)
            whitened = multiply(weights, graph, near).to(x.dtype)
            projected = square_product(whitened, covariance)
            errors[rows] = torch.linalg.vecdot(projected, whitened)
            cross_terms[rows] = outer(weights, graph, projected / prior.variances[rows, None], near)
            remainder = x[rows].sub_(prior.features[rows])
            projected = square_product(remainder, covariance)
            variances[rows] = torch.linalg.vecdot(projected, remainder)
            torch.mul(projected, self.curvature[rows].to(x.dtype), out=x[rows])
        return _LowRankMoments(variances, errors, cross_terms, x)

    def variances(self) -> Tensor:
        return self._selected_inverse.diagonal + self._low_rank_moments.variances

    def gradients(self, state: Tensor, grad: Tensor, grad_mode: Tensor) -> tuple[Tensor, list[Tensor]]:
        prior, sparse, low_rank = self.prior, self._selected_inverse, self._low_rank_moments
        del self._low_rank_moments  # Its tensors are overwritten.
        tolerance = 1e-10 if self.exact else 1e-3
        adjoint = self.solve_joint(grad_mode, transposed_times(prior.features, grad_mode), tolerance)
        e, z = prior.split(state)
        adjoint_e, adjoint_z = prior.split(adjoint)
        mode_adjoint = prior.values(adjoint)
        residual, adjoint_residual = prior.errors(e), prior.errors(adjoint_e)
        left = torch.stack([residual + adjoint_residual, residual], 1) / prior.variances.unsqueeze(1)
        grad_weights = low_rank.cross_terms.add_(sparse.cross_terms)
        grad_weights += outer(prior.weights, prior.graph, left, torch.stack([e, adjoint_e], 1))
        squares = sparse.errors + low_rank.errors + residual * (residual + 2 * adjoint_residual)
        per_row = 0.5 * (squares / prior.variances - 1) / prior.variances
        grad_variances = torch.zeros_like(prior.tensors[1]).index_add_(0, prior.graph.pattern, per_row)
        left = torch.stack([grad + grad_mode - self.curvature.squeeze(1) * mode_adjoint, grad], 1)
        grad_features = _add_product(low_rank.grad_features, left, torch.stack([z, adjoint_z]))
        return mode_adjoint, [grad_weights, grad_variances, grad_features]


class FITCPosterior:
    """The `LatentPosterior` of FITC. Its public attributes are those of `SparsePosterior`.

    ``H`` is diagonal. With the ``shrinkage`` ``h = 1 / (1 + W D)``, ``X = (1 - h) U``, and ``z`` has the
    posterior precision ``I + U' W h U``.
    """

    exact = True

    def __init__(self, prior: SparsePrior, curvature: Tensor) -> None:
        self.prior, self.curvature = prior, curvature
        self.shrinkage = 1 / (1 + curvature * prior.variances)
        self.weights = curvature * self.shrinkage

    @cached_property
    def solver(self) -> DiagonalSolver:
        prior = self.prior
        return DiagonalSolver(Precision(prior.weights, prior.variances, prior.graph, self.curvature))

    @cached_property
    def _factor(self) -> Tensor:
        return self.prior.factor_precision(weighted_gram(self.prior.features, self.weights))

    @cached_property
    def root(self) -> Tensor:
        return inverse_root(self._factor)

    @cached_property
    def coupling_matrix(self) -> Tensor:
        return self.prior.features * (1 - self.shrinkage).unsqueeze(1).to(self.prior.features.dtype)

    def _solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        """Multiply an ``[M]`` vector by the posterior covariance of ``z``."""
        prior, found = self.prior, None

        def product(z: Tensor) -> Tensor:
            return z + gram_times(prior.features, self.weights, z)

        if len(rhs) > _DIRECT_RANK and "_factor" not in vars(self):
            found = _solve_preconditioned(product, prior.preconditioner, rhs, tolerance)
            if found is None and (stride := len(self.weights) // (_SAMPLE * len(rhs))) > 1:
                # Rows at a regular stride could all belong to the same few stations.
                generator = torch.Generator().manual_seed(0)
                rows = torch.randperm(len(self.weights), generator=generator, device="cpu")[::stride]
                rows = rows.to(rhs.device)
                factor = prior.factor_precision(
                    weighted_gram(prior.features[rows], stride * self.weights[rows])
                )
                found = _solve_preconditioned(product, factor, rhs, tolerance, 2 * _STALE)
        return torch.cholesky_solve(rhs.unsqueeze(1), self._factor).squeeze(1) if found is None else found

    def newton_step(self, state: Tensor, grad: Tensor, rough: bool) -> tuple[Tensor, float]:
        u, variances, (e, z) = self.prior.features, self.prior.variances, self.prior.split(state)
        grad_e = grad - e / variances
        step_at_fixed_z = variances * self.shrinkage * grad_e
        reduced = transposed_times(u, grad - self.curvature * step_at_fixed_z) - z
        step_z = self._solve(reduced, _ROUGH if rough else 1e-3)
        step_e = step_at_fixed_z - variances * self.weights * times(u, step_z)
        return torch.cat([step_e, step_z]), float(step_at_fixed_z @ grad_e + reduced @ step_z)

    def log_determinant(self) -> Tensor:
        return 2 * self._factor.diagonal().log().sum() - self.shrinkage.log().sum()

    @cached_property
    def _low_rank_moments(self) -> tuple[Tensor, Tensor]:
        """The ``[n, M]`` product ``-W h U Var[z]``, and the ``[n]`` variances of ``U z``."""
        u = self.prior.features
        product, variances = torch.empty_like(u), torch.empty_like(self.weights)
        covariance, scales = (self.root @ self.root.mT).to(u.dtype), -self.weights.unsqueeze(1).to(u.dtype)
        for rows in row_chunks(u):
            projected = square_product(u[rows], covariance)
            variances[rows] = torch.linalg.vecdot(projected, u[rows])
            torch.mul(projected, scales[rows], out=product[rows])
        return product, variances

    def variances(self) -> Tensor:
        return self.shrinkage * (self.prior.variances + self.shrinkage * self._low_rank_moments[1])

    def gradients(self, state: Tensor, grad: Tensor, grad_mode: Tensor) -> tuple[Tensor, list[Tensor]]:
        u, variances, (e, z) = self.prior.features, self.prior.variances, self.prior.split(state)
        adjoint_z = self._solve(transposed_times(u, self.shrinkage * grad_mode), 1e-10)
        adjoint_low_rank = times(u, adjoint_z)
        mode_adjoint = self.shrinkage * (variances * grad_mode + adjoint_low_rank)
        adjoint_scaled_e = self.shrinkage * grad_mode - self.weights * adjoint_low_rank
        # The product is as large as U, so it is overwritten with the gradient in U.
        grad_features, explained = self._low_rank_moments
        del self._low_rank_moments
        _add_product(
            grad_features, torch.stack([grad + adjoint_scaled_e, grad], 1), torch.stack([z, adjoint_z])
        )
        scaled_e = e / variances
        grad_variances = 0.5 * (
            scaled_e * (scaled_e + 2 * adjoint_scaled_e) + self.weights * (self.weights * explained - 1)
        )
        return mode_adjoint, [torch.zeros_like(self.prior.weights), grad_variances, grad_features]


def _add_product(target: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Add ``left @ right`` to ``target``, in place and in its dtype."""
    return target.addmm_(left.to(target.dtype), right.to(target.dtype))


def _solve_preconditioned(
    product: LinearMap, factor: Tensor | None, rhs: Tensor, tolerance: float, limit: int = _STALE
) -> Tensor | None:
    """Solve for a vector by conjugate gradients, with the Cholesky ``factor`` of a similar matrix.

    Return None if there is no factor, or if ``limit`` iterations are not enough.
    """
    if factor is None:
        return None

    def precondition(z: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, z.unsqueeze(1), upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(1)

    return conjugate_gradients(product, precondition, rhs, tolerance, limit)
