"""Added diagonals, changes in eval mode and draws from Pyro."""

import copy
from dataclasses import replace

import gpytorch
import pytest
import torch
from linear_operator.operators import DiagLinearOperator

import gpytorch_st as gst
from tests.laplace.models import Model, rain
from tests.laplace.test_exact import FIELD, FULL, SMALL, X_NEW, X
from tests.support import assert_close, gneiting, predict

ADDITIONS = {
    "jitter": lambda k, x, size: k.add_jitter(0.3),
    "learned": lambda k, x, size: k.add_diagonal(size.exp()),
    "some rows": lambda k, x, size: k + DiagLinearOperator(size.exp() * (x[..., 0] - 0.4).clamp_min(0)),
}


class Added(Model):
    def __init__(self, add, *args):
        super().__init__(*args)
        self.add, self.size = add, torch.nn.Parameter(torch.tensor(-1.0).double())

    def forward(self, x):
        covariance = self.add(self.covar_module(x), x, self.size)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), covariance)


@pytest.mark.parametrize("kind", ["vecchia", "fitc", "vif"])
@pytest.mark.parametrize("way", ADDITIONS)
def test_an_added_diagonal_equals_that_of_the_plain_kernel(kind, way):
    x, y, results = torch.cat([X, X[:6]]), torch.cat([FIELD, FIELD[9:15]]).clamp_min(0), []
    for wrap in (FULL[kind], FULL["plain"]):
        model = Added(ADDITIONS[way], x, y, rain(), wrap(gneiting()))
        model.size.requires_grad_(way != "jitter")
        total = gst.LaplaceMarginalLogLikelihood(model.likelihood, model)(model(x), y)
        gradients = torch.autograd.grad(total, [p for p in model.parameters() if p.requires_grad])
        forecast = (
            gst.ForecastLogLikelihood(model.likelihood, model)(model(x), y) if kind == "vecchia" else total
        )
        results.append([total, gradients, forecast, predict(model, X_NEW)])
    assert_close(*results, 1e-6)


class Scaled(gpytorch.likelihoods._OneDimensionalLikelihood):
    def __init__(self):
        super().__init__()
        self.exposure, self.factor = torch.ones_like(FIELD), 1.0

    def forward(self, f, weight=1.0):
        return torch.distributions.Poisson(weight * self.factor * self.exposure * f.exp())


class Shifted(Model):
    def forward(self, x, shift=0.0):
        prior = super().forward(x)
        return gpytorch.distributions.MultivariateNormal(prior.mean + shift, prior.lazy_covariance_matrix)


@pytest.mark.parametrize("kind", SMALL)
@torch.no_grad()
def test_changes_in_eval_mode_are_noticed(kind):
    model = Shifted(
        X, FIELD.exp().floor(), Scaled(), SMALL[kind](gneiting()), likelihood_arguments=1 + FIELD.abs()
    )
    changes = [
        lambda: model.likelihood.exposure.mul_(2),
        lambda: setattr(model.likelihood, "factor", 3.0),
        lambda: model.likelihood_arguments["weight"].add_(1),
        lambda: model.mean_module.initialize(constant=1.0),
        lambda: model.train_targets.add_(1),
    ]
    if kind in ("vecchia", "vif"):
        changes += [
            lambda: setattr(model.covar_module, "num_neighbors", 2),
            lambda: setattr(model.covar_module, "num_prediction_neighbors", 9),
        ]
    for change in changes:
        before = model.eval()(X_NEW).mean
        change()
        assert_close(model(X_NEW).mean, copy.deepcopy(model)(X_NEW).mean, 1e-7)
        assert not torch.allclose(model(X_NEW).mean, before)
    assert_close(model(X_NEW, shift=2.0).mean, copy.deepcopy(model)(X_NEW, shift=2.0).mean, 1e-7)
    if kind == "vecchia":
        model.options = replace(model.options, solver="iterative")
        model(X_NEW, shift=2.0)
        assert not model.solved_exactly


@pytest.mark.parametrize("kind", SMALL)
@pytest.mark.parametrize("drawn", ["kernel", "likelihood", "all"])
def test_each_draw_from_pyro_predicts_as_a_model_of_its_own(kind, drawn):
    def make():
        def prior(part):
            return gpytorch.priors.UniformPrior(0.5, 2.0) if drawn in (part, "all") else None

        matern = gpytorch.kernels.MaternKernel(1.5, lengthscale_prior=prior("kernel"))
        kernel = SMALL[kind](gpytorch.kernels.ScaleKernel(matern, outputscale_prior=prior("kernel")))
        likelihood = gst.ZCPTNLikelihood(sigma_prior=prior("likelihood"))
        mean = gpytorch.means.ConstantMean(constant_prior=prior("mean"))
        return Model(X, FIELD.clamp_min(0), likelihood, kernel, mean)

    model, single = make(), make()
    draws = {
        name: 0.5 + torch.rand(3, *get(part).shape).double() for name, part, _, get, _ in model.named_priors()
    }
    model.pyro_load_from_samples(draws)
    for name, part, _, _, put in single.named_priors():
        put(part, draws[name][1])
    x = X_NEW.repeat(3, 1, 1)
    assert_close([part[1] for part in predict(model, x)], predict(single, X_NEW), 1e-7)
    assert_close(model.likelihood(model(x)).mean[1], single.likelihood(single(X_NEW)).mean, 1e-7)
