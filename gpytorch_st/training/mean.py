"""Least squares for the parameters of the mean, and coordinates in which they are uncorrelated.

With `J` the Jacobian of the mean and `K` the covariance, the objective's curvature in these parameters
is `J' K^-1 J / n`. Coordinates that make it the identity undo the units and collinearity of covariates.
"""

import math

import gpytorch
import torch
from linear_operator import LinearOperator
from torch import Tensor, nn

from .._ranks import Ranks
from ..approximations.density import scored_totals
from ..approximations.seams import ApproximateCovariance
from ..operators.vif import StreamedLinearOperator
from .transforms import MeanAxis, Raws, _flat, _unflatten

_MOST_PARAMETERS = 1000
# Entries of the Jacobian that are kept (512 MB). Beyond that, a sample of its rows is used.
_MOST_ENTRIES = 2**26
# Entries that go through one factorisation or solve.
_CHUNK = 2**22


class MeanRegression:
    """The regression of the `[*batch, n]` targets on the Jacobian of the `[*batch, n]` prior mean.

    `resolution` is the machine epsilon of the model's own dtype. Combinations of covariates that are lost
    in its rounding get no weight, since their huge coefficients would not survive the return to that dtype.
    """

    def __init__(
        self, parameters: list[nn.Parameter], mean: Tensor, y: Tensor, resolution: float, ranks: Ranks
    ) -> None:
        self._ranks = ranks
        self.parameters, self._shape = parameters, torch.broadcast_shapes(mean.shape, y.shape)
        mean, y = mean.expand(self._shape).flatten(), y.expand(self._shape).flatten()
        self.residual = (y - mean.detach()).view(self._shape)
        count = _MOST_ENTRIES // len(_flat(parameters))
        self._complete = not ranks.any(len(y) > count, "the start of the mean")
        rows = slice(None) if self._complete else _sample(len(y), count).to(y.device)
        self._jacobian, self._linear = _jacobian(mean[rows], parameters)
        self._basis = self._whitening(resolution**0.7)
        if self._linear:
            # Solving from zero rather than from the present weights leaves no trace of a random start.
            target = self.residual.flatten()[rows] + self._jacobian @ _flat(parameters)
            self._solution = (
                self._basis @ (ranks.sum(target @ self._jacobian) @ self._basis) / ranks.count(len(target))
            )
            self.residual = target - self._jacobian @ self._solution
            if self._complete:
                self.residual = self.residual.view(self._shape)

    def generalize(self, covariance: LinearOperator, variance: Tensor) -> None:
        """Weigh the rows by the targets' covariance if all are at hand, or else by their variance."""
        rank = self._basis.size(1)
        partial = isinstance(covariance, ApproximateCovariance) and covariance.kernel.partial
        if not (self._complete and self._linear and rank) or (partial and len(self._shape) > 1):
            self._basis = self._basis * variance.mean().sqrt()
            return
        if partial:
            totals, rows = scored_totals(covariance, self._design())
            information, score = _blocks(totals.gram.to(self._basis) / rows)
        else:
            information, score = self._normal_equations(covariance.evaluate_kernel())
        values, vectors = torch.linalg.eigh(information)
        if partial:
            # A rare covariate may be missing from a sample, but not from the objective that comes after it.
            values = torch.where(values > 1e-10 * values[-1], values, values[-1])
        root = vectors * values.clamp_min(1e-14 * values[-1]).rsqrt()
        self._basis = self._basis @ root
        self._solution = self._solution + self._basis @ (score @ root)

    def _design(self) -> Tensor:
        """The Jacobian in the present basis, and the residual as a last column."""
        return torch.cat([self._jacobian @ self._basis, self.residual.reshape(-1, 1)], 1)

    def _normal_equations(self, covariance: LinearOperator) -> tuple[Tensor, Tensor]:
        """`J' K^-1 J / n` and `J' K^-1 r / n`, in the present basis."""
        count = len(self._jacobian)
        if isinstance(covariance, StreamedLinearOperator) and count == covariance.size(-1):
            # A solve would hold all the features of the inducing points at once.
            return _blocks(covariance.inverse_gram(self._design()) / count)
        products, scores = [], []
        # The mean may have a batch that the covariance lacks.
        rows = covariance.shape[:-1] if covariance.shape[:-1].numel() == count else self._shape
        for block in self._basis.split(max(1, _CHUNK // count), dim=1):
            columns = (self._jacobian @ block).view(*rows, block.size(1))
            solved = covariance.solve(columns).reshape(count, -1) / count
            products.append(self._basis.T @ (self._jacobian.T @ solved))
            scores.append(self.residual.flatten() @ solved)
        return torch.cat(products, dim=1), torch.cat(scores)

    def solution(self) -> Raws:
        """The least-squares value of each parameter, or nothing if the mean is not linear in them."""
        return _unflatten(self._solution, self.parameters) if self._linear else {}

    def axis(self, basis: Tensor | None) -> MeanAxis:
        """Coordinates around the present parameters: whitened, unless an earlier basis is given."""
        return MeanAxis(self.parameters, self._basis if basis is None else basis.to(self._basis))

    def _whitening(self, cutoff: float) -> Tensor:
        """A `[p, k]` basis whose images under the Jacobian are orthogonal, with a mean square of one."""
        count, size = self._jacobian.shape
        # The normal equations would square the condition number.
        blocks = [torch.linalg.qr(b, mode="r").R for b in self._jacobian.split(max(size, 2**18 // size))]
        factor = torch.cat([self._ranks.gather(torch.cat(blocks)), self._jacobian.new_zeros(size, size)])
        factor = factor / math.sqrt(self._ranks.count(count))
        norms = factor.norm(dim=0)
        norms = torch.where(norms > 0, norms, 1.0)
        _, values, vectors = torch.linalg.svd(factor / norms, full_matrices=False)
        if not self._linear:
            # A direction that is flat here need not be flat a step away: keep it, and damp it.
            return vectors.T / (values.square() + 0.1).sqrt() / norms[:, None]
        kept = values > cutoff * values[0]
        return vectors[kept].T / values[kept] / norms[:, None]


def _blocks(gram: Tensor) -> tuple[Tensor, Tensor]:
    return gram[:-1, :-1], gram[-1, :-1]


def mean_parameters(model: gpytorch.Module, mean: Tensor) -> list[nn.Parameter]:
    """The unconstrained trainable parameters that the mean depends on, unless they are too many."""
    free = [
        p for _, p, bound in model.named_parameters_and_constraints() if p.requires_grad and bound is None
    ]
    if not (free and mean.requires_grad):
        return []
    slopes = torch.autograd.grad(mean.sum(), free, allow_unused=True, retain_graph=True)
    used = [parameter for parameter, slope in zip(free, slopes, strict=True) if slope is not None]
    return used if sum(parameter.numel() for parameter in used) <= _MOST_PARAMETERS else []


def _jacobian(mean: Tensor, parameters: list[nn.Parameter]) -> tuple[Tensor, bool]:
    """The `[n, p]` Jacobian of an `[n]` mean, and whether it is the same for all parameter values."""
    # `u'J` is linear in `u`, so a second backward pass gives a column of `J` for each parameter.
    probe = torch.zeros_like(mean, requires_grad=True)
    pulled = torch.cat([g.flatten() for g in torch.autograd.grad(mean, parameters, probe, create_graph=True)])
    columns = mean.new_empty(len(pulled), len(mean))
    for column, entry in zip(columns, pulled, strict=True):
        column.copy_(torch.autograd.grad(entry, probe, retain_graph=True, materialize_grads=True)[0])
    second = torch.autograd.grad(pulled.sum(), parameters, allow_unused=True)
    return columns.T, all(slope is None for slope in second)


def _sample(total: int, count: int) -> Tensor:
    return torch.randperm(total, generator=torch.Generator().manual_seed(0), device="cpu")[:count]
