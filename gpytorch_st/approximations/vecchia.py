"""Vecchia's approximation as a wrapper around any kernel."""

from torch import Tensor

from .._batches import Index
from ..kernels import Covariance
from ..operators.factors import vecchia_factors
from ..operators.kriging import Neighborhood
from .base import NeighborApproximation
from .prediction import LatentPrediction, Predictor


class VecchiaKernel(NeighborApproximation):
    """``p(y) = prod_i p(y_i | y_N(i))``, where ``N(i)`` are a few of the rows before ``i``.

    With a Gaussian likelihood it approximates the covariance of the observations, noise included. A new
    point is predicted from its neighbours among the data, and the joint covariance of a prediction is that
    of these predictors' errors under the base kernel.

    Args:
        base_kernel: Any GPyTorch kernel, with its scales and sums inside.
        num_neighbors: The size of each ``N(i)``.
        num_prediction_neighbors: The same for a new point; by default twice as many.
        neighbors: ``"correlation"`` takes the most correlated rows and ``"euclidean"`` the nearest.
            ``"conditional"`` takes, one at a time, the candidate that most lowers the conditional variance.
            ``"auto"`` takes the most correlated rows, unless a sample shows that these repeat each other or
            lie at too few lags; it then takes conditional neighbours.
        ordering: ``"time"``, ``"time_random"``, ``"random"``, ``"maxmin"`` or ``"none"``. ``"auto"`` is
            ``"time"`` for a Gneiting kernel or a station network, and otherwise ``"maxmin"`` or ``"random"``.
        seed: Fixes the random part of the ordering.
    """

    def predictor(self, x: Tensor, noise: Tensor, residual: Tensor, index: Index) -> Predictor:
        plan, _ = self.plan_for(self.covariance(x, index), x, noise, index)
        find = self.prediction_inputs(plan, x, noise, residual)

        def predict(covariance: Covariance, queries: Tensor) -> LatentPrediction:
            known = find(covariance, queries)
            local = Neighborhood.gather(covariance, known.x, known.noise, queries, known.neighbors)
            weights, variances = vecchia_factors(covariance, local.x, local.noise, local.graph)
            return LatentPrediction(
                local.interpolate(weights, known.residual.unsqueeze(1)).squeeze(1),
                local.graph.per_row(variances),
                lambda rows: local.error_covariance(covariance, weights, rows),
            )

        return predict
