import copy

import pytest
import torch

import gpytorch_st as gst
from gpytorch_st.laplace import latent
from tests.laplace.models import Model, objective, rain
from tests.support import assert_close, gneiting, network


def rain_model(inducing):
    x = network(25, 16)[0]
    # Repeated rows share a latent value.
    x = torch.cat([x, x[::7]])
    y = (gst.simulate(gneiting(), x, seed=0) + 0.1 * torch.randn(len(x))).clamp_min(0) ** 1.5
    options = {"num_neighbors": 8, "neighbors": "euclidean"}
    if inducing:
        return Model(x, y, rain(sigma=0.1), gst.VIFKernel(gneiting(), gst.kmeans(x, 20), **options))
    return Model(x, y, rain(sigma=0.1), gst.VecchiaKernel(gneiting(), **options))


@pytest.fixture
def searches(monkeypatch):
    """The prior, the data, the starts and the mode of each search."""
    found, find_mode = [], latent.find_mode

    def record(prior, data, *starts):
        found.append((prior, data, starts, find_mode(prior, data, *starts)))
        return found[-1][-1]

    monkeypatch.setattr(latent, "find_mode", record)
    return found


@pytest.mark.parametrize("inducing", [False, True])
def test_after_a_step_newton_starts_from_the_same_latent_values(inducing, searches):
    model = rain_model(inducing)
    objective(model)
    model.mean_module.constant = 0.4
    model.covar_module.outputscale = 2.5
    warm, cold = objective(model), objective(copy.deepcopy(model))
    assert_close(warm, cold, 1e-7)
    (_, old_data, _, old), (prior, data, starts, mode), _ = searches
    assert_close(
        data.mean + prior.values(starts[-1])[data.points], old_data.mean + old.values[old_data.points]
    )
    assert mode.steps < latent.find_mode(prior, data, old.state).steps


def test_vif_starts_from_the_mode_of_its_vecchia_head_start(searches):
    model = rain_model(inducing=True)
    with model.covar_module.as_vecchia():
        objective(model)
    assert_close(objective(model), objective(copy.deepcopy(model)), 1e-7)
    _, warm, cold = (mode.steps for *_, mode in searches)
    assert warm < cold
