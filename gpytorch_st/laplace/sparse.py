"""The precision of ``z``, the values at the inducing points in standard form.

The posterior of a `SparsePrior` without neighbours, which is FITC.

``H`` is then diagonal. With ``h = 1 / (1 + W D)``, ``X = (1 - h) U``, and ``z`` has the precision
``I + U' W h U``.

The prior ``b = e + U z`` of Vecchia, FITC and VIF, with ``e ~ N(0, Q^-1)`` and ``z ~ N(0, I)``.

The state is ``(e, z)``. With ``H = Q + W`` and ``X = H^-1 W U``, eliminating ``e`` leaves ``z`` with the
precision ``I + X' Q X + (U - X)' W (U - X)``, which an error in ``X`` changes only to second order. Vecchia
has no ``z``.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..graph.conditioning import Graph
from ..operators.backend import chunks
from ..operators.lowrank import inverse_root
from ..operators.products import gram, square_product, triangular_product
from ..operators.vecchia import multiply, outer
from .solvers.base import DiagonalSolver, NotConvergedError, Precision, SelectedInverse
from .solvers.choice import SolverChoice
from .solvers.iterative import Map, conjugate_gradients

# Steps after which the precision is better computed afresh.
_STALE = 12


def factor_precision(information: Tensor) -> Tensor:
    """The Cholesky factor ``C`` of ``I + information``, which is overwritten."""
    information.diagonal().add_(1)
    factor, failed = torch.linalg.cholesky_ex(information)
    if failed:
        raise NotPSDError("The posterior precision at the inducing points is singular in rounding.")
    return factor


def solve_guided(
    product: Map, guide: Tensor | None, rhs: Tensor, tolerance: float, limit: int = _STALE
) -> Tensor | None:
    """Solve with the help of a similar precision's factor, if there is one and it is similar enough."""
    if guide is None:
        return None

    def precondition(z: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(guide, z, upper=False)
        return torch.linalg.solve_triangular(guide.mT, half, upper=True)

    result = conjugate_gradients(product, precondition, rhs, tolerance, limit)
    return None if result is None else result[0]


if TYPE_CHECKING:
    pass

# Up to this rank, forming the precision takes less time than the passes over U of conjugate gradients.
_DIRECT_RANK = 256


class FITCPosterior:
    """The `LatentPosterior`, with the `solver`, `responses` and `root` of a `SparsePosterior`."""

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


_COLUMNS = 64
# From this value of W D on, a row's data all but fix its value.
_INFORMED = 1e3


class SparsePrior:
    """A `LatentPrior` from ``[P, m]`` weights, ``[P]`` variances and ``[n, M]`` features.

    Attributes:
        guide: The last factor of the precision of ``z``. It preconditions the steps for other ``W``.
    """

    def __init__(
        self, weights: Tensor, variances: Tensor, features: Tensor, graph: Graph, choose_solver: SolverChoice
    ) -> None:
        self.tensors, self.graph, self.choose_solver = (
            [weights, variances, features],
            graph,
            choose_solver,
        )
        self.weights, self.variances, self.features = (
            weights.detach(),
            graph.per_row(variances.detach()),
            features.detach(),
        )
        self.guide: Tensor | None = None

    def origin(self) -> Tensor:
        return self.features.new_zeros(sum(self.features.shape))

    def parts(self, state: Tensor) -> tuple[Tensor, ...]:
        """``e`` and ``z``."""
        return state.split(list(self.features.shape))

    def errors(self, e: Tensor) -> Tensor:
        """``B e``."""
        return multiply(self.weights, self.graph, e.unsqueeze(1)).squeeze(1)

    def values(self, state: Tensor) -> Tensor:
        e, z = self.parts(state)
        return e + self.features @ z

    def penalty(self, state: Tensor) -> Tensor:
        e, z = self.parts(state)
        return 0.5 * ((self.errors(e).square() / self.variances).sum() + z @ z)

    def given(self, curvature: Tensor) -> "SparsePosterior | FITCPosterior":
        independent = self.features.size(1) and not self.weights.size(1)
        return (FITCPosterior if independent else SparsePosterior)(self, curvature)


class Coupling(NamedTuple):
    """The posterior's dependence on ``z``, whose precision is ``C C'``."""

    responses: Tensor  # [n, M]: X
    factor: Tensor  # [M, M]: C
    root: Tensor  # [M, M]: C^-T


class SparsePosterior:
    """The `LatentPosterior` of a `SparsePrior`."""

    def __init__(self, prior: SparsePrior, curvature: Tensor) -> None:
        self.prior, self.curvature = prior, curvature.unsqueeze(1)
        self.precision = Precision(prior.weights, prior.variances, prior.graph, curvature)
        self.solver = prior.choose_solver(self.precision)
        self.exact, self.rank = self.solver.exact, prior.features.size(1)

    @cached_property
    def _guess(self) -> Tensor | None:
        """``1 / W`` at the rows that their data fix, and zero elsewhere. None without such rows."""
        informed = self.curvature * self.prior.variances.unsqueeze(1) > _INFORMED
        return torch.where(informed, 1 / self.curvature, 0.0) if informed.any() else None

    def solve_sparse(self, rhs: Tensor, tolerance: float) -> Tensor:
        """``H^-1 rhs``. ``rhs - W H^-1 rhs`` keeps the tolerance too, however large ``W`` is."""
        if self._guess is None:
            return self.solver.solve(rhs, tolerance)
        start = self._guess * rhs
        return start + self.solver.solve(rhs * (self._guess == 0) - self.precision.prior(start), tolerance)

    def _spans(self) -> list[slice]:
        return list(chunks(len(self.curvature), self.rank // 8, self.curvature.device)) if self.rank else []

    def _rows(self, rows: slice) -> tuple[Tensor, Graph]:
        """Some rows of ``B``, on the points up to the last of them."""
        graph = self.prior.graph
        return self.prior.weights[graph.pattern[rows]], Graph.unshared(graph.neighbors[rows], rows.stop)

    def _couple(self, tolerance: float) -> Coupling:
        u, w = self.prior.features, self.curvature
        responses, inner = torch.empty_like(u), u.new_zeros(self.rank, self.rank)
        width = max(_COLUMNS, 2**23 // len(u) // _COLUMNS * _COLUMNS)
        for start in range(0, self.rank, width):
            responses[:, start : start + width] = self.solve_sparse(
                w * u[:, start : start + width], tolerance
            )
        for rows in self._spans():
            errors = multiply(*self._rows(rows), responses[: rows.stop])
            inner += gram(errors, self.prior.variances[rows].rsqrt())
            inner += gram(u[rows] - responses[rows], w[rows, 0].sqrt())
        factor = self.prior.guide = factor_precision(inner)
        return Coupling(responses, factor, inverse_root(factor))

    @cached_property
    def coupling(self) -> Coupling:
        """Computed at the mode only, as it takes a solve for each inducing point."""
        return self._couple(1e-10 if self.exact else 1e-4)

    @property
    def responses(self) -> Tensor:
        """``X``."""
        return self.coupling.responses

    @property
    def root(self) -> Tensor:
        """A root of the covariance of ``z``."""
        return self.coupling.root

    def solve_joint(self, for_e: Tensor, for_z: Tensor, tolerance: float) -> Tensor:
        """The state that the joint precision of ``(e, z)`` takes to the two right-hand sides."""
        u, w, for_e = self.prior.features, self.curvature, for_e.unsqueeze(1)
        if not self.rank:
            return self.solve_sparse(for_e, tolerance).squeeze(1)
        inner = min(1e-3 * tolerance, 1e-6)
        rhs = for_z.unsqueeze(1) - u.mT @ (w * self.solve_sparse(for_e, inner))

        def product(z: Tensor) -> Tensor:
            pushed = w * (u @ z)
            return z + u.mT @ (pushed - w * self.solve_sparse(pushed, inner))

        result = solve_guided(product, self.prior.guide, rhs, tolerance)
        if result is None:
            result = solve_guided(product, self._couple(1e-2).factor, rhs, tolerance, 200)
        if result is None:
            raise NotConvergedError(
                "Conjugate gradients did not converge at the inducing points. Use fewer of them."
            )
        return torch.cat([self.solve_sparse(for_e - w * (u @ result), tolerance), result]).squeeze(1)

    def step(self, state: Tensor, slope: Tensor) -> tuple[Tensor, float]:
        e, z = self.prior.parts(state)
        ascent = slope - self.precision.prior(e.unsqueeze(1)).squeeze(1), slope @ self.prior.features - z
        direction = self.solve_joint(*ascent, 1e-4 if self.exact else 1e-2)
        return direction, float(direction @ torch.cat(ascent))

    def log_determinant(self) -> Tensor:
        sparse = self.solver.log_determinant() + self.prior.variances.log().sum()
        return sparse + 2 * self.coupling.factor.diagonal().log().sum()

    @cached_property
    def _selected(self) -> SelectedInverse:
        return self.solver.selected()

    def variances(self) -> Tensor:
        responses, _, root = self.coupling
        result = self._selected.diagonal.clone()
        for rows in self._spans():
            result[rows] += torch.linalg.vector_norm(
                triangular_product(self.prior.features[rows] - responses[rows], root, upper=True), dim=1
            ).square()
        return result

    def gradients(self, state: Tensor, slope: Tensor, pull: Tensor) -> tuple[Tensor, list[Tensor]]:
        prior, (responses, _, root), (_, errors, crossed) = self.prior, self.coupling, self._selected
        adjoint = self.solve_joint(pull, pull @ prior.features, 1e-10 if self.exact else 1e-4)
        (e, z), (adjoint_e, adjoint_z), moved = (
            prior.parts(state),
            prior.parts(adjoint),
            prior.values(adjoint),
        )
        own, other = prior.errors(e), prior.errors(adjoint_e)
        left = torch.stack([own + other, own], 1) / prior.variances.unsqueeze(1)
        by_weights = crossed + outer(prior.weights, prior.graph, left, torch.stack([e, adjoint_e], 1))
        squares, covariance = errors + own * (own + 2 * other), root @ root.mT
        # X is as large as U, and turns into U's gradient from the last row up, behind the rows that need it.
        del self.coupling
        factors = (
            torch.stack([slope + pull - self.curvature.squeeze(1) * moved, slope], 1),
            torch.stack([z, adjoint_z]),
        )
        for rows in reversed(self._spans()):
            weights, graph = self._rows(rows)
            whitened = multiply(weights, graph, responses[: rows.stop])
            spread = square_product(whitened, covariance)
            squares[rows] += torch.linalg.vecdot(spread, whitened)
            by_weights[rows] += outer(
                weights, graph, spread / prior.variances[rows, None], responses[: rows.stop]
            )
            direct = (responses[rows] - prior.features[rows]).mul_(self.curvature[rows])
            responses[rows] = square_product(direct, covariance).addmm_(factors[0][rows], factors[1])
        per_row = 0.5 * (squares / prior.variances - 1) / prior.variances
        by_variances = torch.zeros_like(prior.tensors[1]).index_add_(0, prior.graph.pattern, per_row)
        return moved, [by_weights, by_variances, responses]
