"""With huge counts, the Laplace objective is that of a Gaussian model of their logarithms."""

import math

import gpytorch
import pytest
import torch

import gpytorch_st as gst
from tests.laplace.models import Model, objective
from tests.laplace.test_arguments import Exposed
from tests.laplace.test_exact import FIELD, FULL, INDUCING, X_NEW, X
from tests.support import assert_close, gneiting, predict

KERNELS = {**FULL, "fitc": lambda base: gst.FITCKernel(base, INDUCING)}
CASES = [(kind, "direct") for kind in KERNELS] + [("vecchia", "iterative"), ("vif", "iterative")]


class Gaussian(gpytorch.models.ExactGP):
    forward = Model.forward


class Binomial(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f, trials):
        return torch.distributions.Binomial(trials, logits=f)


def compare(model, values, noise, jacobian, tolerance):
    with gpytorch.settings.min_fixed_noise(double_value=1e-30):
        exact = Gaussian(X, values, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
    exact.mean_module, exact.covar_module = model.mean_module, model.covar_module
    wanted = gst.ExactMarginalLogLikelihood(exact.likelihood, exact)(exact(X), values) + jacobian.mean()
    wanted = wanted.detach(), torch.autograd.grad(wanted, list(exact.parameters()))
    torch.testing.assert_close(objective(model), wanted, atol=tolerance, rtol=tolerance)
    assert_close(predict(model, X_NEW), predict(exact, X_NEW), tolerance)


@pytest.mark.parametrize(("kind", "solver"), CASES)
@pytest.mark.parametrize(("level", "miss"), [(1e7, 0), (1e9, -20), (1e9, 15), (1e12, 0), (1e12, -28)])
def test_counts(kind, solver, level, miss):
    y = (level * FIELD.exp()).round()
    model = Model(X, y, gst.PoissonLikelihood(), KERNELS[kind](gneiting()), solver=solver)
    model.mean_module.constant = math.log(level) + miss
    compare(model, y.log(), 1 / y, -y.log(), 1e-3)


@pytest.mark.parametrize(("kind", "solver"), CASES)
@pytest.mark.parametrize("size", [1e7, 1e10])
def test_densities_that_round(kind, solver, size):
    size = torch.full_like(FIELD, size)
    y = (size * FIELD.exp()).round()
    model = Model(X, y, Exposed(), KERNELS[kind](gneiting()), solver=solver, likelihood_arguments=size)
    compare(model, (y / size).log(), 1 / y, -y.log(), 1e-3)
    y = (size * FIELD.sigmoid()).round()
    model = Model(X, y, Binomial(), KERNELS[kind](gneiting()), solver=solver, likelihood_arguments=size)
    noise = 1 / y + 1 / (size - y)
    compare(model, (y / size).logit(), noise, noise.log(), 1e-3)


@pytest.mark.parametrize(("kind", "solver"), CASES)
@pytest.mark.parametrize("mean", [-20.0, 10.0, 30.0])
def test_zeros_beside_huge_counts(kind, solver, mean):
    y = (8 + 8 * FIELD).exp().floor()
    assert y.min() == 0 and y.max() > 1e7
    model = Model(X, y, gst.PoissonLikelihood(), KERNELS[kind](gneiting(variance=60.0)), solver=solver)
    model.mean_module.constant = mean
    assert all(gradient.isfinite().all() for gradient in objective(model)[1])
    with pytest.warns(gpytorch.utils.warnings.GPInputWarning):
        predict(model, X)
    data, mode = model.prediction_strategy.latents[0][1:3]
    assert_close((data.mean + mode.values[data.points])[y > 1e5], y[y > 1e5].log(), 1e-4)
