"""The non-Gaussian twin of ``ExactGP``."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from ..approximations.prediction import same_tensors
from ..operators.batches import Index
from ..operators.iterative import SolverOptions
from .latent import Memory
from .observations import outside_inference_mode
from .prediction import LaplaceStrategy


class LaplaceGP(gpytorch.models.ExactGP):
    """A Gaussian process with any log-concave likelihood. Subclass it and use it as you would ``ExactGP``.

    The kernel may be plain, or wrapped in `VecchiaKernel`, `FITCKernel` or `VIFKernel`, which then
    approximate the latent process. In eval mode the model returns the Laplace posterior of that process.

    Args:
        train_inputs: ``[n, d]``.
        train_targets: ``[n]``.
        likelihood: A GPyTorch likelihood, whose ``forward`` gives the distribution of ``y`` given ``f``.
        solver: ``"direct"`` factors the posterior precision, ``"iterative"`` uses conjugate gradients and
            random probes, and ``"auto"`` factors where that is cheap.
        preconditioner: ``"incomplete_cholesky"`` or ``"vadu"``.
        num_probes: For the determinant and its gradient. They are the same at every evaluation.
        max_cg_iterations: Past this, `NotConvergedError` is raised.
        seed: Fixes the probes.
    """

    def __init__(
        self,
        train_inputs: Tensor | tuple[Tensor, ...] | None,
        train_targets: Tensor | None,
        likelihood: gpytorch.likelihoods.Likelihood,
        *,
        solver: str = "auto",
        preconditioner: str = "incomplete_cholesky",
        num_probes: int = 32,
        max_cg_iterations: int = 1000,
        seed: int = 0,
    ) -> None:
        if not isinstance(likelihood, gpytorch.likelihoods.Likelihood):
            raise TypeError(f"likelihood must be a GPyTorch likelihood, not {type(likelihood).__name__}.")
        # ExactGP's handling of data is all wanted, but its constructor accepts only a Gaussian likelihood.
        super().__init__(train_inputs, train_targets, gpytorch.likelihoods.GaussianLikelihood())
        self.likelihood = likelihood
        self.options = SolverOptions(solver, preconditioner, num_probes, max_cg_iterations, seed)
        self._memories: dict[Index, Memory] = {}
        self._predicted_at: list[Tensor] = []
        self.prediction_strategy: LaplaceStrategy | None = None

    def memory(self, index: Index) -> Memory:
        """What the last evaluation of a batch entry left behind, its mode above all."""
        return self._memories.setdefault(index, Memory())

    @property
    def solved_exactly(self) -> bool:
        """Whether the last evaluation did without random probes."""
        return all(memory.exact for memory in self._memories.values())

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        super().set_train_data(*args, **kwargs)
        self._memories = {}

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> "LaplaceGP":
        model = super().get_fantasy_model(inputs, targets, **kwargs)
        model.set_train_data(tuple(model.train_inputs), model.train_targets, strict=False)
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_memories": {}, "_predicted_at": [], "prediction_strategy": None}

    def __call__(self, *args: Tensor, **kwargs: Any) -> gpytorch.distributions.MultivariateNormal:
        if not (
            self.training
            or gpytorch.settings.prior_mode.on()
            or self.train_inputs is None
            or self.train_targets is None
        ):
            now = [*self.train_inputs, self.train_targets, *self.parameters(), *self.buffers()]
            if self.prediction_strategy is None or not same_tensors(self._predicted_at, now):
                with outside_inference_mode(), torch.no_grad():
                    prior = self._get_train_prior_distribution(list(self.train_inputs), **kwargs)
                    self.prediction_strategy = LaplaceStrategy(self, prior)
                self._predicted_at = [tensor.detach().clone() for tensor in now]
        return super().__call__(*args, **kwargs)
