import gpytorch
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import gpytorch_st as gst
from gpytorch_st.approximations.search import NeighborSearch
from tests.distributed.scenarios import MODELS
from tests.support import Model, assert_close, gneiting, network, objective, scattered


@pytest.mark.parametrize("name", ["network", "scattered", "no bounds", "deep", "fixed noise and a prior"])
def test_an_epoch_averages_to_the_whole_objective_and_gradient(name, path):
    model = MODELS[name]()
    n, expected = len(model.train_targets), objective(model)
    model.zero_grad()
    minibatch, total = gst.MinibatchLogLikelihood(model.likelihood, model), 0
    for rows in DataLoader(TensorDataset(torch.arange(n)), batch_size=64, shuffle=True):
        value = minibatch(rows) * len(rows[0]) / n
        value.backward()
        total += value.detach()
    assert_close((total, [p.grad for p in model.parameters()]), expected, 1e-9)


def test_a_neural_mean_learns_from_few_rows_at_a_time(monkeypatch):
    x, _ = scattered(3000)
    truth, sizes, searches, search = 3 * torch.sin(5 * x[:, 0]), [], [], NeighborSearch.for_training
    monkeypatch.setattr(NeighborSearch, "for_training", lambda *a: searches.append(None) or search(*a))
    layers = torch.nn.Linear(3, 24), torch.nn.Tanh(), torch.nn.Linear(24, 1), torch.nn.Flatten(0)
    kernel = gst.VecchiaKernel(gneiting(0.05, values={"c": 30.0}), 5)
    model = Model(
        x, truth + 0.3 * torch.randn(3000), kernel.requires_grad_(False), mean=torch.nn.Sequential(*layers)
    )
    model.mean_module.register_forward_hook(lambda _, given, out: sizes.append(len(out)))
    minibatch, optimizer = (
        gst.MinibatchLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), 0.05),
    )
    for _ in range(8):
        for rows in DataLoader(range(3000), batch_size=100, shuffle=True):
            optimizer.zero_grad()
            (-minibatch(rows)).backward()
            optimizer.step()
    assert len(searches) == sizes.count(3000) == 7 and sorted(sizes)[-8] <= 600
    assert (model.mean_module(x) - truth).std() < 0.25 * truth.std()


def test_new_data_get_new_neighbours():
    model = Model(*network(8, 6), gst.VecchiaKernel(gneiting(), 4))
    minibatch = gst.MinibatchLogLikelihood(model.likelihood, model)
    minibatch([0, 1])
    model.set_train_data(*scattered(70), strict=False)
    assert_close(minibatch(torch.arange(70)), objective(model)[0])


@pytest.mark.parametrize("batch", [torch.rand(4), [], [-1], [48], torch.ones(3, 3).long(), network(2, 2)])
def test_a_batch_that_is_not_row_numbers_is_refused(batch):
    model = Model(*network(8, 6), gst.VecchiaKernel(gneiting(), 4))
    with pytest.raises(ValueError, match="row numbers from 0 to 47"):
        gst.MinibatchLogLikelihood(model.likelihood, model)(batch)


def test_other_approximations_are_refused():
    x, y = network(8, 6)
    model = Model(x, y, gst.FITCKernel(gneiting(), x[:4]))
    with pytest.raises(TypeError, match="VecchiaKernel"):
        gst.MinibatchLogLikelihood(model.likelihood, model)([0])
    with pytest.raises(TypeError, match="Gaussian"):
        gst.MinibatchLogLikelihood(gpytorch.likelihoods.BernoulliLikelihood(), model)


def test_predictions_follow_training_in_eval_mode():
    model, x = MODELS["deep"]().eval(), scattered(3)[0]
    before, minibatch = model(x).mean, gst.MinibatchLogLikelihood(model.likelihood, model)
    minibatch(torch.arange(50)).backward()
    torch.optim.SGD(model.warp.parameters(), 0.5, maximize=True).step()
    assert_close(model(x).mean, model.train().eval()(x).mean)
    assert not torch.allclose(model(x).mean, before)
