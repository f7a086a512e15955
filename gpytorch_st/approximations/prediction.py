"""The prediction strategy that ``ExactGP`` uses with a wrapper kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import ZeroLinearOperator
from torch import Tensor

from .._checks import check_finite, check_inputs
from ..kernels import Covariance
from ..kernels.covariance import batch_entry
from ..operators.batches import belonging_to, combine, entries, unexpand
from ..operators.posterior import PosteriorLinearOperator


class Prediction(NamedTuple):
    """The posterior of the process, less its prior mean, at ``q`` points."""

    mean: Tensor  # [q]
    variance: Tensor  # [q]
    joint: Callable[[Tensor], Tensor]  # from [g, r] rows to the [g, r, r] covariances within each group


Predictor = Callable[[Covariance, Tensor], Prediction]


def same_tensors(before: list[Tensor], now: list[Tensor]) -> bool:
    """Whether copies taken earlier still equal their originals."""
    return len(before) == len(now) and all(
        (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)
        for a, b in zip(before, now, strict=True)
    )


def assemble(
    batch: torch.Size, results: list[tuple[torch.Size, Prediction]], prior_mean: Tensor
) -> tuple[Tensor, LinearOperator]:
    """Join each batch entry's prediction, given with the ``[..., q]`` shape of its test points."""
    check_finite(prior_mean, "The mean at the test inputs")
    dtype, device = prior_mean.dtype, prior_mean.device
    mean = prior_mean + combine([p.mean.view(shape) for shape, p in results], batch, 1).to(dtype)
    if gpytorch.settings.skip_posterior_variances.on():
        return mean, ZeroLinearOperator(*mean.shape, mean.size(-1), dtype=dtype, device=device)

    def joint(rows: Tensor) -> Tensor:
        blocks = []
        for shape, prediction in results:
            starts = torch.arange(0, shape.numel(), shape[-1], device=device).unsqueeze(1)
            blocks.append(prediction.joint(starts + rows).view(*shape[:-1], len(rows), len(rows)))
        return combine(blocks, batch, 2)

    variance = combine([p.variance.view(shape) for shape, p in results], batch, 1).to(dtype)
    return mean, PosteriorLinearOperator(variance.expand(mean.shape), joint=joint)


def predict_entries(
    kernel: Any, batch: torch.Size, predictors: list[Predictor], prior_mean: Tensor, x: Tensor
) -> tuple[Tensor, LinearOperator]:
    """The posterior mean and covariance at ``[..., q, D]`` inputs, from a predictor for each batch entry."""
    results = []
    for index, predictor in zip(entries(batch), predictors, strict=True):
        points = belonging_to(x, batch, index, 2)
        check_inputs(points.flatten(0, -2), "The test inputs")
        results.append((points.shape[:-1], predictor(kernel.covariance(x, index), points.flatten(0, -2))))
    return assemble(batch, results, prior_mean)


class PredictionStrategy:
    """Predicts each batch entry with the kernel's `Predictor`. GPyTorch supplies the arguments."""

    def __init__(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Any,
    ) -> None:
        self.train_inputs, self.train_prior_dist = train_inputs, train_prior_dist
        self.train_labels, self.likelihood = train_labels, likelihood
        self.train_shape = train_prior_dist.event_shape
        self.num_train = self.train_shape.numel()
        self.kernel: Any = None
        if train_labels.shape[-1:] != self.train_shape:
            raise ValueError(
                f"The targets have shape {list(train_labels.shape)}, but there are {self.num_train} inputs. "
                "Give one target for each, as [n] and not [n, 1]."
            )
        check_finite(train_labels, "The targets")
        self._predictors: dict[Any, tuple[torch.Size, list[Predictor]]] = {}
        self._prepared_at: list[Tensor] = []

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        """As in GPyTorch, a copied model starts without a strategy."""

    def __reduce__(self) -> tuple[Any, ...]:
        """So does a saved one."""
        return type(None), ()

    def _prepare(self, device: torch.device) -> tuple[torch.Size, list[Predictor]]:
        detach = gpytorch.settings.detach_test_caches.on() or not torch.is_grad_enabled()
        now = [*self.kernel.parameters(), *self.kernel.buffers(), *self.likelihood.parameters()]
        if not same_tensors(self._prepared_at, now):
            self._predictors, self._prepared_at = {}, [tensor.detach().clone() for tensor in now]
        key = detach, device, torch.is_inference_mode_enabled()
        if key not in self._predictors:
            with torch.set_grad_enabled(not detach):
                x, noise, residual = (t.detach().to(device) if detach else t.to(device) for t in self._data())
                x = unexpand(x, x.dim() - 2)
                batch = torch.broadcast_shapes(
                    x.shape[:-2], noise.shape[:-1], residual.shape[:-1], self.kernel.batch_shape
                )
                predictors = []
                for index in entries(batch):
                    points = batch_entry(x, index, x.dim() - 2)
                    check_inputs(points, "The training inputs")
                    vectors = (batch_entry(vector, index, vector.dim() - 1) for vector in (noise, residual))
                    predictors.append(self.kernel.predictor(points, *vectors, index))
            self._predictors[key] = batch, predictors
        return self._predictors[key]

    def _data(self) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's inputs, the noise and the targets less their mean."""
        prior = self.train_prior_dist
        noisy = self.likelihood(prior, self.train_inputs).lazy_covariance_matrix
        if noisy.noise is None:
            raise ValueError(
                f"The likelihood has no noise for {self.num_train} rows. Give it one value for each."
            )
        residual = self.train_labels - prior.mean
        check_finite(residual, "The targets less their mean")
        return noisy.x1, noisy.noise, unexpand(residual, residual.dim() - 1)

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        """The ``[..., q]`` posterior mean and its covariance."""
        # Not the training prior's kernel, which in a fantasy model is that of its parent.
        x, self.kernel = test_test_covar.x1, test_test_covar.kernel
        return predict_entries(self.kernel, *self._prepare(x.device), test_mean, x)

    def get_fantasy_strategy(
        self,
        inputs: list[Tensor],
        targets: Tensor,
        full_inputs: list[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> "PredictionStrategy":
        """The strategy of a model with more data."""
        return PredictionStrategy(
            full_inputs, full_output, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs)
        )
