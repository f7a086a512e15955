"""Networks and priors in a model, and the life of a LaplaceGP. See also approximations/test_seams.py."""

import copy
import io

import gpytorch
import pytest
import torch
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior
from torch import nn

import gpytorch_st as gst
from tests.ecosystem.pairs import KINDS, X_NEW, X, Y, agree, exact
from tests.laplace import models as laplace
from tests.support import Model, assert_close, gneiting, network, objective, predict

pytestmark = pytest.mark.parametrize("kind", KINDS)
ALL, RAIN = torch.cat([X, X_NEW]), Y.clamp_min(0)


def deep(x, y, wrap, rain=False):
    """A model whose space is warped by one network, and whose mean is another."""
    warp, mean = (
        nn.Sequential(nn.Linear(k, 4), nn.Tanh(), nn.Linear(4, k % 3 or 1)).double() for k in (2, 3)
    )

    def features(x):
        return torch.cat([x[:, :2] + warp(x[:, :2]), x[:, 2:]], 1)

    kernel = wrap(gneiting(), features)
    model = laplace.Model(x, y.clamp_min(0), laplace.rain(), kernel) if rain else Model(x, y, kernel)
    model.warp, model.mean_module = warp, mean
    model.forward = lambda x: gpytorch.distributions.MultivariateNormal(mean(x)[:, 0], kernel(features(x)))
    return model


@pytest.mark.parametrize("rain", [False, True])
def test_gradients_reach_the_networks(kind, rain):
    def work(kind):
        model = deep(X, Y, lambda base, features: exact(kind, base, features(ALL).detach()), rain)
        value, grads = (laplace.objective if rain else objective)(model)
        assert len(grads) == len(list(model.parameters())) and grads[-4].abs().max() > 1e-4
        return value, grads, predict(model, X_NEW)

    agree(work, kind, 1e-4)


@pytest.mark.filterwarnings("ignore:.*iterations")
@pytest.mark.parametrize("loop", ["own", "fit"])
def test_training_improves_the_networks_alone(kind, loop):
    x, y = network(8, 5)
    wrappers = {
        "vecchia": lambda base, _: gst.VecchiaKernel(base, 5),
        "fitc": lambda base, _: gst.FITCKernel(base, x[:8]),
        "vif": lambda base, _: gst.VIFKernel(base, x[:8], 5),
    }
    model = deep(x, y, wrappers[kind])
    model.covar_module.requires_grad_(False), model.likelihood.requires_grad_(False)
    before, warp = objective(model)[0], model.warp[0].weight.clone()
    if loop == "fit":
        gst.fit(model, max_iterations=5)
    else:
        for _ in range(8):
            objective(model)
            for parameter in (*model.warp.parameters(), *model.mean_module.parameters()):
                parameter.data += 0.02 * parameter.grad.sign()
    assert objective(model)[0] > before + 0.05 and not torch.equal(warp, model.warp[0].weight)


def with_priors(kind, rain):
    priors = {"c_prior": GammaPrior(2.0, 1.0), "a_prior": LogNormalPrior(0.0, 1.0)}
    kernel = exact(kind, gneiting(velocity=[0.1, 0.2], velocity_prior=NormalPrior(0.0, 1.0), **priors), ALL)
    if rain:
        return laplace.Model(X, RAIN, gst.ZCPTNLikelihood(power_prior=GammaPrior(3.0, 2.0)), kernel)
    return Model(X, Y, kernel, gpytorch.likelihoods.GaussianLikelihood(noise_prior=GammaPrior(1.5, 2.0)))


@pytest.mark.parametrize("rain", [False, True])
def test_priors_count_once_and_can_be_sampled_and_saved(kind, rain):
    def work(kind):
        model, buffer = with_priors(kind, rain), io.BytesIO()
        for name, module, *_ in model.named_priors():
            module.sample_from_prior(name.rpartition(".")[2])
        torch.save(model, buffer)
        loaded = torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)
        return (laplace.objective if rain else objective)(loaded)

    agree(work, kind, 1e-4)


def test_a_laplace_model_takes_other_data_and_states(kind):
    def build(kind, rows, **values):
        return laplace.Model(X[rows], RAIN[rows], laplace.rain(), exact(kind, gneiting(**values), ALL))

    expected = predict(build("dense", slice(None)), X_NEW)
    small, other = build(kind, slice(10)), build(kind, slice(5), variance=3.0)
    predict(small, X_NEW), predict(other, X_NEW)
    other.load_state_dict(small.state_dict())
    other.set_train_data(X, RAIN, strict=False)
    for model in (small.get_fantasy_model(X[10:], RAIN[10:]), other, copy.deepcopy(other)):
        assert_close(predict(model, X_NEW), expected, 1e-4)
