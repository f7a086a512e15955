import copy
from unittest.mock import Mock

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

import gpytorch_st as gst
from gpytorch_st._compiled import factors as loops
from gpytorch_st._compiled import families
from gpytorch_st.approximations import accuracy
from gpytorch_st.neighbors import ORDERINGS
from tests.support import Model, assert_close, dense_factors, gneiting, network, objective, predict, scattered


def pair(x, y, base, make_parts=dict, **options):
    """A Vecchia model with all neighbours, and the dense GP that it must equal."""
    parts = make_parts()
    wrapped = gst.VecchiaKernel(copy.deepcopy(base), num_neighbors=x.size(-2), **options)
    return Model(x, y, wrapped, **copy.deepcopy(parts)), Model(x, y, base, **parts)


def assert_same(models, x_new):
    assert_close(*map(objective, models))
    assert_close(*(predict(model, x_new) for model in models))


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("neighbors", ["correlation", "euclidean"])
def test_all_neighbors_give_the_dense_gp(ordering, neighbors, path):
    models = pair(*network(8, 5, missing=0.1), gneiting(), ordering=ordering, neighbors=neighbors)
    assert_same(models, scattered(6, seed=1)[0])


@pytest.mark.parametrize("learn", [False, True])
def test_fixed_noise_and_linear_mean(learn):
    def parts():
        noise = torch.rand(40, dtype=torch.float64) + 0.05
        likelihood = FixedNoiseGaussianLikelihood(noise, learn_additional_noise=learn)
        return {"likelihood": likelihood, "mean": gpytorch.means.LinearMean(3)}

    assert_same(pair(*network(8, 5), gneiting(nu=0.7, learn_nu=True), parts), scattered(30, seed=1)[0])


def test_any_base_kernel():
    base = (
        ScaleKernel(MaternKernel(active_dims=[0, 1])) * MaternKernel(nu=1.5, active_dims=[2]) + LinearKernel()
    )
    assert_same(pair(*scattered(30), base), scattered(20, seed=1)[0])


@pytest.mark.parametrize("case", ["kernel", "inputs", "targets", "test", "both"])
def test_batches(case):
    x, y = scattered(14)
    base, x_new = gneiting(), scattered(4, seed=1)[0]
    if case in ("kernel", "both"):
        base = gneiting(batch_shape=torch.Size([2]), nu=0.9, values={"c": [2.0, 5.0]})
    if case == "inputs":
        x = torch.stack([x, scattered(14, seed=2)[0]])
    if case != "test":
        y = torch.stack([y, y.flip(0)])
    if case in ("test", "both"):
        x_new = torch.rand(3, 1, 4, 3, dtype=torch.float64)
    models = pair(x.expand(2, -1, -1) if case == "targets" else x, y, base)
    assert_same(models, x_new)


@pytest.mark.parametrize("q", [3, 40])
def test_predictions_have_the_dense_gradients(q, path):
    x_new, seed = scattered(q, seed=1)[0].requires_grad_(), torch.randn(q, q, dtype=torch.float64)
    grads = []
    for model in pair(*scattered(25), gneiting()):
        with gpytorch.settings.detach_test_caches(False):
            mean, _, covariance = predict(model, x_new)
        grads.append(
            torch.autograd.grad(mean.sum() + (covariance * seed).sum(), [x_new, *model.parameters()])
        )
    assert_close(*grads)


def test_few_neighbors_give_the_papers_formulas(path):
    (x, y), x_new, base = scattered(60), scattered(70, seed=1)[0], gneiting()
    model = Model(x, y, gst.VecchiaKernel(base, num_neighbors=4, ordering="none"))
    joint = (
        base(torch.cat([x, x_new])).to_dense()
        + torch.tensor([0.1] * 60 + [0] * 70, dtype=torch.float64).diag()
    )
    b, d = dense_factors(joint[:60, :60], gst.ordered_neighbors(x, base, 4))
    assert_close(objective(model)[0], torch.distributions.Normal(0, d.sqrt()).log_prob(b @ y).mean())
    b, d = dense_factors(joint, joint[60:, :60].topk(8).indices)
    assert_close(predict(model, x_new), (-b[:, :60] @ y, d, b @ joint @ b.mT))
    assert_close(model(x_new).lazy_covariance_matrix[5:9, 5:9].to_dense(), (b @ joint @ b.mT)[5:9, 5:9])


def test_joint_samples_have_the_joint_covariance():
    model = Model(*scattered(200), gst.VecchiaKernel(gneiting(), num_neighbors=5)).eval()
    with torch.no_grad():
        prediction = model.likelihood(model(scattered(900, seed=1)[0]))
        white = prediction.scale_tril.inverse() @ (prediction.sample(torch.Size([50])) - prediction.mean).mT
    assert white.var().item() == pytest.approx(1, abs=0.03)


def test_exact_likelihood_equals_gpboost():
    gpboost = pytest.importorskip("gpboost")
    x, y = network(12, 6)
    for nu in (0.5, 1.5, 2.5, 0.8):
        peer = gpboost.GPModel(gp_coords=x[:, [2, 0, 1]].numpy(), cov_function="space_time_gneiting")
        expected = -peer.neg_log_likelihood(
            np.array([0.1, 1.3, 0.5, 4.0, 0.4, nu, 0.6, 0.2]), y.numpy()
        ) / len(y)
        for model in pair(x, y, gneiting(nu=nu)):
            assert objective(model)[0].item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("case", ["duplicates", "one_time", "one_place", "one_row"])
def test_degenerate_inputs(case):
    x, y = scattered(1 if case == "one_row" else 20)
    if case == "duplicates":
        x[10:] = x[:10]
    elif case != "one_row":
        x[:, slice(2, 3) if case == "one_time" else slice(0, 2)] = 1.0
    assert_same(pair(x, y, gneiting()), torch.cat([x[:2], scattered(2, seed=1)[0]]))


def test_float32_is_factored_in_float64():
    x, y = network(20, 10)
    single, double = (
        Model(
            x.float().to(dtype),
            y.to(dtype),
            gst.VecchiaKernel(gneiting(nu=2.5, values={"c": 0.3})),
            noise=2e-4,
        )
        for dtype in (torch.float32, torch.float64)
    )
    assert objective(single)[0].dtype == predict(single, x[:3].float())[2].dtype == torch.float32
    torch.testing.assert_close(objective(single)[0], objective(double)[0].float(), rtol=1e-4, atol=0)


def test_row_order_does_not_matter():
    (x, y), x_new, rows = network(30, 8, missing=0.1), scattered(5)[0], torch.randperm(216)
    assert_same([Model(x[i], y[i], gst.VecchiaKernel(gneiting(), 5)) for i in (rows, slice(None))], x_new)


def test_the_default_path_is_compiled_and_factors_each_pattern_once(monkeypatch):
    counts, factor = [], loops.factor
    monkeypatch.setattr(
        loops, "factor", lambda f, problem, t: counts.append(len(problem.rows)) or factor(f, problem, t)
    )
    objective(Model(*network(40, 200), gst.VecchiaKernel(gneiting())))
    # The other calls are the accuracy check's, on its sample.
    counts = [count for count in counts if count != accuracy._SAMPLE]
    assert len(counts) == 1 and counts[0] < 8000 / 10


def test_the_default_path_derives_most_blocks_of_a_gappy_network_from_families(monkeypatch):
    for module, name in ((families, "factor"), (families, "factor_adjoint"), (loops, "factor")):
        monkeypatch.setattr(module, name, Mock(wraps=getattr(module, name)))
    objective(Model(*network(40, 100, missing=0.05), gst.VecchiaKernel(gneiting())))
    assert families.factor.call_count == families.factor_adjoint.call_count == 1
    distinct, left_over = (len(module.factor.call_args.args[1].rows) for module in (families, loops))
    assert left_over < distinct / 4


def test_an_adam_loop_gets_good_neighbors():
    x, y = network(40, 10)
    y = 0.2 * y + torch.sin(40 * x[:, 0])
    model = Model(x, y, gst.VecchiaKernel(gneiting(values={"a": 50.0, "c": 0.5}), num_neighbors=4))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.2)
    for _ in range(40):
        objective(model)
        for parameter in model.parameters():
            parameter.grad.neg_()
        optimizer.step()
    before = objective(model)[0]
    model.covar_module.update_neighbors()
    assert abs(objective(model)[0] - before) < 0.01
    stale = Model(x, y, gst.VecchiaKernel(gneiting(values={"a": 50.0, "c": 0.5}), num_neighbors=4))
    with stale.covar_module.hold_neighbors():
        objective(stale)
        for old, new in zip(stale.parameters(), model.parameters(), strict=True):
            old.data.copy_(new)
        assert objective(stale)[0] < before - 0.03
