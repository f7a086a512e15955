"""The Laplace posterior of the latent process at new points."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from .._batches import belonging_to, entries
from ..approximations import VIFKernel
from ..approximations.prediction import LatentPrediction, Predictor, assemble, predict_entries
from ..approximations.seams import ApproximateCovariance
from ..approximations.vif import local_factors
from ..kernels import Covariance
from ..operators.factors import vecchia_factors
from ..operators.kriging import Neighborhood
from ..operators.posterior import PosteriorLinearOperator
from .derivatives import TrackedSparse, refusing_zero, tracked_dense
from .latent import Latent, solve_latents
from .solvers.variances import PosteriorVariances

_NO_PARAMETERS = (
    "By default a LaplaceGP's predictions have derivatives in the new inputs only. For those in the "
    "parameters, predict under gpytorch.settings.detach_test_caches(False)."
)


def _sparse_predictor(kernel: Any, latent: Latent, tracked: bool) -> Predictor:
    """A new value is ``A b_N + w z`` plus the error of that predictor, with ``w = u - A U_N``."""
    prior: Any = latent.prior
    posterior: Any = latent.mode.posterior
    data: Any = latent.arranged
    z, values, features, solve = prior.parts(latent.mode.state)[1], latent.mode.values, prior.features, None
    if tracked:
        posterior = TrackedSparse(prior, latent.data, latent.mode)
        z, values, features, solve = posterior.z, posterior.values, posterior.features, posterior.solve
    root = posterior.root

    def predict(covariance: Covariance, queries: Tensor) -> LatentPrediction:
        covariance = covariance if tracked else covariance.frozen()
        neighbors = kernel.prediction_neighbors(covariance, data.plan, data.noise, queries)
        local = Neighborhood.gather(covariance, data.x, data.noise, queries, neighbors, share=not len(z))
        if isinstance(kernel, VIFKernel) and len(z):
            with torch.set_grad_enabled(tracked):
                basis = kernel.basis(covariance, data.x)
            basis = basis if tracked else basis.frozen()
            w, weights, variances = local_factors(covariance, basis, local)
        else:
            weights, variances = vecchia_factors(covariance, local.x, local.noise, local.graph)
            w = weights.new_zeros(len(queries), 0)
        mean = local.interpolate(weights, values.unsqueeze(1)).squeeze(1) + w @ z
        spread = w
        if neighbors.size(1) and len(z):
            spread = (
                w + local.interpolate(weights, features) - local.interpolate(weights, posterior.responses)
            )
        spread = spread @ root
        sums = PosteriorVariances(
            posterior.solver, len(data.x), local.graph.per_row(weights), neighbors, solve
        )
        carried = sums.variances()

        def joint(rows: Tensor) -> Tensor:
            low_rank = spread[rows] @ spread[rows].mT
            if not neighbors.size(1):
                return low_rank
            exact = torch.stack([sums.joint(group) for group in rows])
            # Variances from draws must not make the matrix indefinite, so they rescale it.
            scale = (
                ((carried[rows] + 1e-300) / (exact.diagonal(dim1=1, dim2=2).abs() + 1e-300))
                .sqrt()
                .unsqueeze(2)
            )
            errors = local.error_covariance(covariance, weights, rows) - w[rows] @ w[rows].mT
            return errors + scale * exact * scale.mT + low_rank

        return LatentPrediction(
            mean, local.graph.per_row(variances) + carried + spread.square().sum(1), joint
        )

    return predict


def _dense_prediction(
    latent: Latent, tracked: bool, cross: Tensor, own: LinearOperator, variances: Tensor
) -> LatentPrediction:
    posterior: Any = latent.mode.posterior
    state = latent.mode.state
    if tracked:
        state, posterior = tracked_dense(latent.prior.tensors[0], latent.data, latent.mode)
    cross = cross.flatten(0, -2).to(state)
    whitened = posterior.whiten(cross.mT).mT

    def joint(rows: Tensor) -> Tensor:
        among = rows[0] % own.size(-1)
        prior = own.to_dense()[..., among.unsqueeze(1), among].reshape(-1, len(among), len(among))
        return prior - whitened[rows] @ whitened[rows].mT

    return LatentPrediction(cross @ state, variances.flatten() - whitened.square().sum(1), joint)


class LaplaceStrategy:
    """What ``ExactGP`` asks of a prediction strategy, for a `LaplaceGP`.

    Args:
        model: The model.
        prior: Its prior at the training inputs.
        tracked: Whether to keep the graph of the mode. Without it, only new inputs get gradients.
    """

    def __init__(self, model: Any, prior: MultivariateNormal, tracked: bool = False) -> None:
        self.tracked, self._untracked = tracked, [] if tracked else list(model.parameters())
        # The model says before each prediction whether the new inputs need gradients.
        self.moving_inputs = False
        self.train_prior_dist, self.train_shape = prior, prior.event_shape
        self.num_train = self.train_shape.numel()
        self.batch, self.latents = solve_latents(
            model, model.likelihood, prior, model.train_targets, model.training_arguments()
        )
        covariance = prior.lazy_covariance_matrix
        self.kernel = covariance.kernel if isinstance(covariance, ApproximateCovariance) else None
        self.predictors = [
            _sparse_predictor(self.kernel, latent, tracked) for latent in self.latents if self.kernel
        ]

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        """The ``[..., q]`` posterior mean and its covariance."""
        mean, covariance = self._predict(test_mean, test_test_covar, test_train_covar)
        zero = refusing_zero(self._untracked, _NO_PARAMETERS, unless_all=self.moving_inputs)
        if zero is None:
            return mean, covariance
        # A result without a graph gets none, so that it still converts to NumPy. Autograd refuses it itself.
        if isinstance(covariance, PosteriorLinearOperator) and covariance.variances.requires_grad:
            covariance = covariance.add_diagonal(zero.to(mean))
        return mean + zero.to(mean) if mean.requires_grad else mean, covariance

    def _predict(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        if self.kernel is not None:
            x, added = test_test_covar.x1, test_test_covar.noise
            return predict_entries(self.kernel, self.batch, self.predictors, test_mean, x, added)
        whole, results = test_train_covar.to_dense(), []
        for index, latent in zip(entries(self.batch), self.latents, strict=True):
            cross = belonging_to(whole, self.batch, index, 2)
            variances = belonging_to(test_test_covar.diagonal(), self.batch, index, 1)
            own = test_test_covar
            if self.batch:
                own = to_linear_operator(belonging_to(own.to_dense(), self.batch, index, 2))
            results.append((cross.shape[:-1], _dense_prediction(latent, self.tracked, cross, own, variances)))
        return assemble(self.batch, results, test_mean)

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> None:
        """A model with more data finds its own mode when it is first called."""
