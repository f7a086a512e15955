"""The Laplace posterior of the latent process at new points."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from ..approximations import VIFKernel
from ..approximations.lazy import ApproximateCovariance
from ..approximations.prediction import Prediction, Predictor, assemble, predict_entries
from ..approximations.vif_prediction import local_factors
from ..kernels import Covariance
from ..operators.batches import belonging_to, entries
from ..operators.combinations import Combinations
from ..operators.factors import vecchia_factors
from ..operators.local import Neighborhood
from .latent import Latent, solve_latents


def _sparse_predictor(kernel: Any, latent: Latent) -> Predictor:
    """A new value is ``A b_N + w z`` plus the error of that predictor, with ``w = u - A U_N``."""
    prior: Any = latent.prior
    posterior: Any = latent.mode.posterior
    data: Any = latent.arranged
    z, root = prior.parts(latent.mode.state)[1], posterior.root

    def predict(covariance: Covariance, queries: Tensor) -> Prediction:
        covariance = covariance.frozen()
        neighbors = kernel.prediction_neighbors(covariance, data.plan, data.noise, queries)
        local = Neighborhood.gather(covariance, data.x, data.noise, queries, neighbors, share=not len(z))
        if isinstance(kernel, VIFKernel) and len(z):
            with torch.no_grad():
                basis = kernel.basis(covariance, data.x).frozen()
            w, weights, variances = local_factors(covariance, basis, local)
        else:
            weights, variances = vecchia_factors(covariance, local.x, local.noise, local.graph)
            w = weights.new_zeros(len(queries), 0)
        mean = local.interpolate(weights, latent.mode.values.unsqueeze(1)).squeeze(1) + w @ z
        spread = w
        if neighbors.size(1) and len(z):
            spread = (
                w
                + local.interpolate(weights, prior.features)
                - local.interpolate(weights, posterior.responses)
            )
        spread = spread @ root
        sums = Combinations(posterior.solver, len(data.x), local.graph.per_row(weights), neighbors)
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

        return Prediction(mean, local.graph.per_row(variances) + carried + spread.square().sum(1), joint)

    return predict


def _dense_prediction(latent: Latent, cross: Tensor, own: LinearOperator, variances: Tensor) -> Prediction:
    posterior: Any = latent.mode.posterior
    cross = cross.flatten(0, -2).to(latent.mode.state)
    whitened = posterior.whiten(cross.mT).mT

    def joint(rows: Tensor) -> Tensor:
        among = rows[0] % own.size(-1)
        prior = own.to_dense()[..., among.unsqueeze(1), among].reshape(-1, len(among), len(among))
        return prior - whitened[rows] @ whitened[rows].mT

    return Prediction(cross @ latent.mode.state, variances.flatten() - whitened.square().sum(1), joint)


class LaplaceStrategy:
    """What ``ExactGP`` asks of a prediction strategy, for a `LaplaceGP`. Only new inputs get gradients."""

    def __init__(self, model: Any, prior: MultivariateNormal) -> None:
        self.train_prior_dist, self.train_shape = prior, prior.event_shape
        self.num_train = self.train_shape.numel()
        self.batch, self.latents = solve_latents(
            model, model.likelihood, prior, model.train_targets, model.training_arguments()
        )
        covariance = prior.lazy_covariance_matrix
        self.kernel = covariance.kernel if isinstance(covariance, ApproximateCovariance) else None
        self.predictors = [_sparse_predictor(self.kernel, latent) for latent in self.latents if self.kernel]

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any
    ) -> tuple[Tensor, LinearOperator]:
        """The ``[..., q]`` posterior mean and its covariance."""
        if self.kernel is not None:
            return predict_entries(self.kernel, self.batch, self.predictors, test_mean, test_test_covar.x1)
        whole, results = test_train_covar.to_dense(), []
        for index, latent in zip(entries(self.batch), self.latents, strict=True):
            cross = belonging_to(whole, self.batch, index, 2)
            variances = belonging_to(test_test_covar.diagonal(), self.batch, index, 1)
            own = test_test_covar
            if self.batch:
                own = to_linear_operator(belonging_to(own.to_dense(), self.batch, index, 2))
            results.append((cross.shape[:-1], _dense_prediction(latent, cross, own, variances)))
        return assemble(self.batch, results, test_mean)

    def get_fantasy_strategy(self, *args: Any, **kwargs: Any) -> None:
        """A model with more data finds its own mode when it is first called."""
