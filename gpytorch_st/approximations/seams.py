"""The places where a wrapper kernel relies on the internals of GPyTorch.

A wrapper (`VecchiaKernel`, `FITCKernel` or `VIFKernel`) returns an `ApproximateCovariance`. The likelihood
adds its noise to that, and only then is the approximation built. A prediction gets a `CovarianceBlock` of it.
Operations that would silently make it dense raise an error that names the remedy.
`ForwardingKernel` lets the base kernel's attributes be used as if the wrapper were not there.
``tests/approximations/test_seams.py`` fails if a release of GPyTorch changes what is relied on here.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, NoReturn

import gpytorch
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.operators import DiagLinearOperator, ZeroLinearOperator
from torch import Tensor

from .._batches import unexpand
from ..kernels.coordinates import added_columns
from ..operators.base import Deferred


class ApproximateCovariance(Deferred, LazyEvaluatedKernelTensor):
    """The approximation of ``K(x, x) + diag(noise)``, which is built when it is first used.

    Args:
        x: ``[..., n, D]`` inputs. They may have been lifted: see `kernels.coordinates`.
        kernel: The wrapper, whose ``operator`` method builds it.
        noise: The diagonal added so far: None, ``[..., 1]`` or ``[..., n]``.
    """

    def __init__(self, x: Tensor, kernel: Any, noise: Tensor | None = None) -> None:
        super().__init__(x, x, kernel=kernel)
        self.noise = noise

    @property
    def given_inputs(self) -> Tensor:
        """The inputs as the wrapper was given them."""
        return self.x1[..., added_columns(self.kernel.base_kernel) :]

    @property
    def dtype(self) -> torch.dtype:
        return self.x1.dtype

    @property
    def shape(self) -> torch.Size:
        # ``other.mul(self)`` reads only the shape before it makes both dense, so it must be caught here.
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
        # Python tries a subclass's ``__radd__`` first, so ``k(x) + self`` fails before ``k(x)`` is evaluated.
        return self + other

    def _build(self) -> LinearOperator:
        return self.kernel.operator(self.x1, self.noise, self.batch_shape)

    def evaluate_kernel(self) -> LinearOperator:
        return self.built()

    def _replace(self, x: Tensor, noise: Tensor | None) -> "ApproximateCovariance":
        with torch.set_grad_enabled(self._is_grad_enabled):
            return ApproximateCovariance(x, self.kernel, noise)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        diag = unexpand(torch.atleast_1d(diag), max(diag.dim(), 1))
        if diag.size(-1) not in (1, self.size(-1)):
            raise RuntimeError(f"Noise of shape {list(diag.shape)} does not fit {self.size(-1)} rows.")
        batch = torch.broadcast_shapes(self.batch_shape, diag.shape[:-1])
        return self._replace(self._expand_batch(batch).x1, diag if self.noise is None else self.noise + diag)

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, ZeroLinearOperator) or (isinstance(other, int | float) and other == 0):
            return self
        if not isinstance(other, DiagLinearOperator):
            self.representation()  # Raises an error.
        batch = torch.broadcast_shapes(self.batch_shape, other.batch_shape)
        # A constant diagonal returns its one value expanded to ``[n]``. `add_diagonal` shrinks it to ``[1]``.
        return self._expand_batch(batch).add_diagonal(other._diagonal())

    def _expand_batch(self, batch_shape: torch.Size) -> "ApproximateCovariance":
        if batch_shape == self.batch_shape:
            return self
        return self._replace(self.x1.expand(*batch_shape, -1, -1), self.noise)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        # Stay lazy: an operator built before its noise is added would be stacked and then solved densely.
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
        """Return the base kernel's variances plus noise. Vecchia's own would take quadratic time."""
        with torch.set_grad_enabled(self._is_grad_enabled):
            variances = self.kernel(self.given_inputs, diag=True)
            return (variances if self.noise is None else variances + self.noise).expand(self.shape[:-1])

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        indices = (row_index, col_index, *batch_indices)
        if all(isinstance(i, slice) for i in indices) and all(i == slice(None) for i in batch_indices):
            return (
                self if row_index == col_index == slice(None) else CovarianceBlock(self, row_index, col_index)
            )
        return self.built()._getitem(*indices)

    def cholesky(self, upper: bool = False) -> LinearOperator:
        if gpytorch.settings.fast_computations.log_prob.off():
            raise RuntimeError(
                "fast_computations.log_prob is off (importing botorch does that), so GPyTorch asks for a "
                "dense Cholesky factor. Use gpytorch_st.ExactMarginalLogLikelihood, or turn the setting on."
            )
        return self.built().cholesky(upper)

    def representation(self) -> NoReturn:
        """Raise an error. This is called by an enclosing operator, which would solve densely or by CG."""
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


class CovarianceBlock(Deferred, LinearOperator):
    """A slice of an `ApproximateCovariance`. ``ExactGP`` passes it, unbuilt, to the prediction strategy."""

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


class ForwardingKernel(Kernel):
    """A kernel that forwards the attributes, constraints and priors that it lacks to ``base_kernel``."""

    def _owner(self, name: str) -> Kernel | None:
        """Return the base kernel if ``name`` is its attribute and not the wrapper's, and otherwise None."""
        base = self.__dict__.get("_modules", {}).get("base_kernel")
        if base is None or name in ("active_dims", "lengthscale", "batch_shape"):
            return base
        stores = self.__dict__, self._parameters, self._buffers, self._modules
        private = name.startswith("_") and not name.startswith("_set_")
        if private or hasattr(type(self), name) or any(name in store for store in stores):
            return None
        return base if hasattr(base, name) else None

    def __getattr__(self, name: str) -> Any:
        owner = self._owner(name)
        return super().__getattr__(name) if owner is None else getattr(owner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if (owner := self._owner(name)) is not None:
            if name == "active_dims" and value is not None:
                value = torch.as_tensor(value, dtype=torch.long)
            return setattr(owner, name, value)
        if "base_kernel" in self.__dict__.get("_modules", {}) and not (name[0] == "_" or hasattr(self, name)):
            for path, inner in self.base_kernel.named_modules(prefix="base_kernel"):
                if isinstance(inner, Kernel) and hasattr(inner, name) and not name.endswith("_prior"):
                    raise AttributeError(f"{type(self).__name__} has no {name}. Set it on {path}.")
        if name == "base_kernel" and type(value) is ScaleKernel:
            # GPyTorch's own error would not say that the lengthscale is now one level further in.
            value._set_lengthscale = _refuse_lengthscale
        super().__setattr__(name, value)

    @property
    def lengthscale(self) -> Tensor | None:
        """The lengthscale of the base kernel."""
        return self.base_kernel.lengthscale

    def _set_lengthscale(self, value: Tensor) -> None:
        self.base_kernel._set_lengthscale(value)

    def initialize(self, **values: Any) -> Any:
        """Set parameters by name, on the wrapper or on the base kernel, and return the wrapper."""
        for name, value in values.items():
            owner = self._owner(name.split(".")[0])
            target: Any = super() if owner is None else owner
            target.initialize(**{name: value})
        return self

    def register_constraint(self, param_name: str, *args: Any, **kwargs: Any) -> None:
        """Register a constraint on the kernel that has the parameter."""
        owner = self._owner(param_name)
        target: Any = super() if owner is None else owner
        target.register_constraint(param_name, *args, **kwargs)

    def register_prior(self, name: str, prior: Any, param_or_closure: Any, *args: Any, **kwargs: Any) -> None:
        """Register a prior on the base kernel, unless it is on something that only the wrapper has."""
        base = self.base_kernel
        if isinstance(param_or_closure, str):
            own = self._owner(param_or_closure) is None
        else:
            own = _can_read(param_or_closure, self) and not _can_read(param_or_closure, base)
        target: Any = super() if own else base
        target.register_prior(name, prior, param_or_closure, *args, **kwargs)

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set, prefix: str) -> None:
        """Load Pyro's draws, and expand all the base kernel's parameters to their batch, prior or not."""
        draws = len(next(iter(samples_dict.values())))
        for part in self.base_kernel.modules():
            if isinstance(part, Kernel):
                for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
                    if tensor.is_floating_point():
                        tensor.data, tensor.grad = tensor.data.expand(draws, *tensor.shape).clone(), None
        gpytorch.Module.local_load_samples(self, samples_dict, memo, prefix)

    def check_settings(self) -> None:
        """Refuse an attribute that was set on a ``ScaleKernel`` but belongs to the kernel inside it."""
        scale = self.base_kernel
        if type(scale) is ScaleKernel:
            for name in (scale.__dict__.keys() | scale._parameters.keys()) - _scale_attributes():
                if name[0] != "_" and hasattr(scale.base_kernel, name):
                    raise RuntimeError(
                        f"{_misplaced_message(name)} Then del covar_module.base_kernel.{name}."
                    )


@functools.cache
def _scale_attributes() -> frozenset[str]:
    """Return the attributes of a ``ScaleKernel``. Not done at import: building a kernel imports SymPy."""
    return frozenset(dir(ScaleKernel(Kernel())))


def _misplaced_message(name: str) -> str:
    return (
        f"{name} was set on a ScaleKernel, which has none. The wrapper adds a level, so the scaled kernel is "
        f"now base_kernel.base_kernel: set covar_module.base_kernel.base_kernel.{name}."
    )


def _refuse_lengthscale(value: Any) -> NoReturn:
    raise RuntimeError(f"Kernel has no lengthscale. {_misplaced_message('lengthscale')}")


def _can_read(closure: Any, kernel: Kernel) -> bool:
    """Return whether a prior's closure finds its value on this kernel."""
    try:
        return closure(kernel) is not None
    except (AttributeError, TypeError):
        return False


def refuse_tracing(kernel: object) -> None:
    """Raise an error under torch's tracers and ``torch.func``.

    The search and the compiled loops run outside torch, so a trace would keep their results as constants.
    """
    name = type(kernel).__name__
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        raise RuntimeError(
            f"A model with a {name} cannot be traced by torch.jit.trace or torch.export, as the neighbour "
            "search and the compiled loops run outside torch. Save it with torch.save instead."
        )
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            f"{name} does not support vmap or the other transforms of torch.func. Give the inputs as a "
            "batch, and take derivatives with torch.autograd.grad or torch.autograd.functional."
        )


def eager(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep ``torch.compile`` out of a function, without importing the compiler, which takes a second."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        compiling = "torch._dynamo" in sys.modules
        return (torch.compiler.disable(function) if compiling else function)(*args, **kwargs)

    return call


def refuse_nesting(kernel: object) -> NoReturn:
    """Raise the error that a wrapper has to be the outermost kernel."""
    name = type(kernel).__name__
    raise RuntimeError(
        f"{name} must be the outermost kernel, or the covariance would be dense. Move scales, sums and "
        f"products inside it: {name}(ScaleKernel(k1) + ScaleKernel(k2), ...)."
    )


def add_priors(
    objective: gpytorch.mlls.MarginalLogLikelihood, per_row: Tensor, rows: int, inputs: Any
) -> Tensor:
    """Return a mean log score plus the model's log priors and added loss terms divided by ``rows``."""
    return gpytorch.mlls.ExactMarginalLogLikelihood._add_other_terms(objective, per_row * rows, inputs) / rows
