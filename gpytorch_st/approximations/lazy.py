"""What a wrapper kernel returns: a covariance that waits for the likelihood's noise before it is factored."""

import sys
from typing import Any, NoReturn

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from ..operators.batches import unexpand
from ..operators.deferred import Deferring


def refuse_nesting(kernel: object) -> NoReturn:
    """Explain that a wrapper has to be the outermost kernel."""
    name = type(kernel).__name__
    raise RuntimeError(
        f"{name} must be the outermost kernel, or the covariance would be dense. Move scales, sums and "
        f"products inside it: {name}(ScaleKernel(k1) + ScaleKernel(k2), ...)."
    )


class ApproximateCovariance(Deferring, LazyEvaluatedKernelTensor):
    """The approximation of ``K(x, x) + diag(noise)``. ``noise`` is None, ``[..., 1]`` or ``[..., n]``."""

    def __init__(self, x: Tensor, kernel: Any, noise: Tensor | None = None) -> None:
        super().__init__(x, x, kernel=kernel)
        self.noise = noise

    @property
    def dtype(self) -> torch.dtype:
        return self.x1.dtype

    @property
    def shape(self) -> torch.Size:
        # In ``other.mul(self)`` this is all that is asked of this operator before both are made dense.
        caller = sys._getframe(1)
        if caller.f_code is LinearOperator.mul.__code__ and caller.f_locals["other"] is self:
            self._refuse_product()
        return self._size()

    def _refuse_product(self, *args: Any) -> NoReturn:
        name = type(self.kernel).__name__
        raise RuntimeError(
            f"A product with the covariance of a {name} would be dense. Move the product inside the wrapper, "
            f"which must be outermost: {name}(k1 * k2, ...), with active_dims on each factor. If the factors "
            "have inputs of their own, such as x and a task i, give the wrapper torch.cat([i, x], -1)."
        )

    _mul_matrix = _prod_batch = _refuse_product

    def _sum_batch(self, dim: int) -> NoReturn:
        refuse_nesting(self.kernel)

    def __radd__(self, other: Any) -> LinearOperator:
        # Python asks a subclass first, so another kernel's covariance on the left is refused unevaluated.
        return self + other

    def _build(self) -> LinearOperator:
        return self.kernel.operator(self.x1, self.noise, self.batch_shape)

    def evaluate_kernel(self) -> LinearOperator:
        return self.built()

    def _with(self, x: Tensor, noise: Tensor | None) -> "ApproximateCovariance":
        with torch.set_grad_enabled(self._is_grad_enabled):
            return ApproximateCovariance(x, self.kernel, noise)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        diag = unexpand(torch.atleast_1d(diag), max(diag.dim(), 1))
        if diag.size(-1) not in (1, self.size(-1)):
            raise RuntimeError(f"Noise of shape {list(diag.shape)} does not fit {self.size(-1)} rows.")
        batch = torch.broadcast_shapes(self.batch_shape, diag.shape[:-1])
        return self._expand_batch(batch)._with_noise(diag)

    def _with_noise(self, diag: Tensor) -> "ApproximateCovariance":
        return self._with(self.x1, diag if self.noise is None else self.noise + diag)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ZeroLinearOperator) or (isinstance(other, int | float) and other == 0):
            return self
        if not isinstance(other, DiagLinearOperator):
            self.representation()
        batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
        # A constant diagonal hands out its value expanded, which `add_diagonal` shrinks again.
        return self._expand_batch(batch).add_diagonal(other._diagonal())

    def _expand_batch(self, batch_shape: torch.Size) -> "ApproximateCovariance":
        if batch_shape == self.batch_shape:
            return self
        return self._with(self.x1.expand(*batch_shape, -1, -1), self.noise)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        # Built now, without its noise, it would be joined to others and then solved by dense means.
        if dim == 0:
            return self._expand_batch(torch.Size([1, *self.batch_shape]))
        return self.built()._unsqueeze_batch(dim)

    def repeat(self, *repeats: Any) -> LinearOperator:
        *counts, rows, columns = repeats[0] if len(repeats) == 1 else repeats
        if self.kernel.training and not self.batch_shape and counts == [self.size(-1)] and counts != [1]:
            raise ValueError(
                "The targets broadcast to n x n. Give the targets and the mean as [n] and not [n, 1]. "
                "If you do have n series of n rows, expand the inputs to that batch."
            )
        sizes = [1] * (len(counts) - len(self.batch_shape)) + list(self.batch_shape)
        if rows == columns == 1 and all(1 in pair for pair in zip(sizes, counts, strict=True)):
            return self._expand_batch(torch.Size(map(max, sizes, counts)))
        return self.built().repeat(*counts, rows, columns)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        """The variances of the base kernel: those of Vecchia's own covariance would take quadratic time."""
        with torch.set_grad_enabled(self._is_grad_enabled):
            variances = self.kernel(self.x1, diag=True)
            return (variances if self.noise is None else variances + self.noise).expand(self.shape[:-1])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        indices = (row_index, col_index, *batch_indices)
        if all(isinstance(i, slice) for i in indices) and all(i == slice(None) for i in batch_indices):
            return self if row_index == col_index == slice(None) else Block(self, row_index, col_index)
        return self.built()._getitem(*indices)

    def cholesky(self, upper: bool = False) -> LinearOperator:
        if gpytorch.settings.fast_computations.log_prob.off():
            raise RuntimeError(
                "fast_computations.log_prob is off (importing botorch does that), so GPyTorch asks for a "
                "dense Cholesky factor. Use gpytorch_st.ExactMarginalLogLikelihood, or turn the setting on."
            )
        return self.built().cholesky(upper)

    def representation(self) -> NoReturn:
        """Another operator wants to wrap this one, and would then solve by dense or iterative means."""
        if gpytorch.settings.observation_nan_policy.value() != "ignore":
            raise RuntimeError(
                "observation_nan_policy would make the covariance dense. Drop the missing rows."
            )
        raise RuntimeError(
            f"Only diagonal noise can be added to the covariance of a {type(self.kernel).__name__}, as "
            "covariance + noise. Put other kernels and scales inside the wrapper, which must be outermost. "
            "To build on the operator itself, take it with evaluate_kernel().\n"
            "For t outputs, forward must return a MultivariateNormal with a batch, not a "
            "MultitaskMultivariateNormal: give the mean and the base kernel batch_shape=torch.Size([t]), use "
            "GaussianLikelihood(batch_shape=torch.Size([t])), and pass the targets as [t, n]. "
            "MultitaskMultivariateNormal.from_batch_mvn can then join the predictions."
        )

    representation_tree = representation


class Block(Deferring, LinearOperator):
    """A slice of an `ApproximateCovariance`. ``ExactGP`` hands these to the prediction strategy unbuilt."""

    def __init__(self, whole: ApproximateCovariance, rows: slice, columns: slice) -> None:
        self.x1, self.x2 = whole.x1[..., rows, :], whole.x1[..., columns, :]
        super().__init__(self.x1, self.x2)
        self.kernel = whole.kernel
        self._source, self._is_grad_enabled = (whole, rows, columns), whole._is_grad_enabled

    @property
    def noise(self) -> Tensor | None:
        """The ``[..., 1]`` or ``[..., q]`` diagonal that has been added at the block's rows, if any."""
        whole, rows, _ = self._source
        return whole.noise if whole.noise is None or whole.noise.size(-1) == 1 else whole.noise[..., rows]

    def _size(self) -> torch.Size:
        return torch.Size([*self._source[0].batch_shape, self.x1.size(-2), self.x2.size(-2)])

    def _build(self) -> LinearOperator:
        whole, rows, columns = self._source
        return whole.built()[..., rows, columns]

    def evaluate_kernel(self) -> LinearOperator:
        return self
