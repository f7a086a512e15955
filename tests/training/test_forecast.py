import pytest
import torch
from gpytorch.kernels import ScaleKernel

import gpytorch_st as gst
from tests.laplace import models
from tests.support import Model, assert_close, gneiting, network, scattered


def by_definition(model, leads):
    (x,), y = model.train_inputs, model.train_targets - model.mean_module.constant
    kernel = model.covar_module
    kernel = kernel.base_kernel if isinstance(kernel, gst.VecchiaKernel) else kernel
    joint, scores = kernel(x).to_dense() + model.likelihood.noise * torch.eye(len(x)), []
    for lead in leads:
        for i in range(len(x)):
            older = x[:, 2] <= x[i, 2] - lead
            weights = torch.linalg.solve(joint[older][:, older], joint[older, i])
            sd = (joint[i, i] - weights @ joint[older, i]).sqrt()
            scores.append(torch.distributions.Normal(weights @ y[older], sd).log_prob(y[i]))
    return torch.stack(scores).mean()


@pytest.mark.parametrize("leads", [None, 2, (1, 3)])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda k: k,
        gst.VecchiaKernel,
        lambda k: gst.VecchiaKernel(k, neighbors="conditional", ordering="random"),
    ],
)
def test_the_objective_is_its_definition(leads, wrap, path):
    x, y = network(6, 7, missing=0.1)
    model = Model(
        torch.cat([x, torch.rand_like(x)], 1), y, wrap(gneiting(velocity=[0.1, 0.0], active_dims=[0, 1, 2]))
    )
    actual = gst.ForecastLogLikelihood(model.likelihood, model, leads)(model(*model.train_inputs), y)
    expected = by_definition(model, torch.as_tensor(leads or 1).flatten())
    assert_close(
        *([value, *torch.autograd.grad(value, list(model.parameters()))] for value in (actual, expected))
    )


def test_max_rows_scores_a_spread_sample():
    x, y = network(10, 40)
    model = Model(x, y, gst.VecchiaKernel(gneiting(), 4))
    whole, part = (gst.ForecastLogLikelihood(model.likelihood, model, max_rows=rows) for rows in (None, 100))
    whole(model(x), y), part(model(x), y)
    times, scores = part.terms
    assert abs(len(times) - 100) <= 2 and len(times.unique()) == 40
    assert (len(times) * scores[:, None] - 400 * whole.terms[1]).abs().amin(1).max() < 1e-12


def drifting(advection=True):
    return gst.VecchiaKernel(ScaleKernel(gst.GneitingKernel(advection=advection)), 12)


@pytest.mark.parametrize("objective", ["likelihood", "forecast"])
def test_the_velocity_is_recovered(objective):
    x = network(50, 120)[0]
    y = gst.simulate(gneiting(velocity=[0.15, -0.05], values={"a": 0.3}), x, seed=0) + 0.2 * torch.randn(
        len(x)
    )
    model = Model(x, y, drifting())
    result = gst.fit(model, objective)
    assert result.converged
    _, lower, upper = result.intervals(0.999)["covar_module.base_kernel.base_kernel.velocity"]
    assert (lower < torch.tensor([0.15, -0.05])).all() and (upper > torch.tensor([0.15, -0.05])).all()
    assert (upper - lower).max() < 0.06


def test_rain_forecasts_gain_from_the_drift():
    x = network(30, 50)[0]
    y = (
        gst.simulate(gneiting(velocity=[0.3, 0.0], values={"a": 0.2}), x, seed=0) + 0.3 * torch.randn(len(x))
    ).clamp_min(0)
    past, scores = x[:, 2] < 45, []
    for advection in (False, True):
        model = models.Model(x[past], y[past], gst.ZCPTNLikelihood(), drifting(advection))
        result = gst.fit(model, "forecast", tolerance=1e-3)
        assert "likelihood.sigma" in result.frozen and model.likelihood.raw_sigma.requires_grad
        scores.append(0.0)
        for day in range(45, 50):
            model.set_train_data(x[x[:, 2] < day], y[x[:, 2] < day], strict=False)
            scores[-1] += (
                model.likelihood(model.eval()(x[x[:, 2] == day])).log_prob(y[x[:, 2] == day]).sum().item()
            )
    assert scores[1] > scores[0] + 5


def test_what_cannot_be_scored_is_refused():
    x, y = scattered(20)
    with pytest.raises(ValueError, match="positive lags"):
        gst.fit(Model(x, y, drifting()), "forecast", leads=(1, 0))
    with pytest.raises(ValueError, match="belongs to"):
        gst.fit(Model(x, y, drifting()), leads=1)
    with pytest.raises(ValueError, match="needs neighbours"):
        gst.fit(Model(x, y, gst.FITCKernel(gneiting(), x[:3])), "forecast")
    with pytest.raises(ValueError, match="one time"):
        gst.fit(Model(*network(9, 1), drifting()), "forecast")
