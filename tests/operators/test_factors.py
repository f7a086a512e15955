from dataclasses import replace

import pytest
import torch
from gpytorch.kernels import RQKernel
from linear_operator.utils.errors import NotPSDError

from gpytorch_st import ordered_neighbors
from gpytorch_st.graph.conditioning import Graph
from gpytorch_st.kernels import Covariance
from gpytorch_st.neighbors import order
from gpytorch_st.operators.factors import vecchia_factors
from gpytorch_st.operators.kriging import make_graph
from gpytorch_st.operators.recompute import cross_covariance
from gpytorch_st.operators.vecchia import multiply
from tests.operators.kernels import COMPILED
from tests.support import assert_close, dense_factors, gneiting, network, scattered


def compare(kernel, x, noise, m, inputs):
    covariance, neighbors = Covariance(kernel, x), ordered_neighbors(x.detach(), kernel, m)
    graph = make_graph(covariance, x, noise, neighbors)
    weights, variances = vecchia_factors(covariance, x, noise, graph)
    actual = multiply(weights, graph, torch.eye(len(x))), graph.per_row(variances)
    expected = dense_factors(kernel(x).to_dense() + noise.expand(len(x)).diag(), neighbors)
    assert_close(actual, expected, 1e-10)
    seeds, inputs = [torch.randn_like(value) for value in expected], [*inputs, *kernel.parameters()]
    assert_close(
        torch.autograd.grad(actual, inputs, seeds), torch.autograd.grad(expected, inputs, seeds), 1e-8
    )
    return graph


@pytest.mark.parametrize("name", COMPILED)
@pytest.mark.parametrize("points", [scattered(45)[0], network(9, 5)[0]], ids=["scattered", "network"])
def test_factors_and_gradients_equal_dense_algebra(name, points, path):
    x, noise = points.clone().requires_grad_(), torch.rand(45, dtype=torch.float64).add(0.1).requires_grad_()
    kernel = COMPILED[name]()
    assert Covariance(kernel, x).terms is not None
    compare(kernel, x, noise, 7, [x, noise])


@pytest.mark.parametrize("name", COMPILED)
def test_shared_patterns_change_nothing(name, path):
    x, kernel = network(5, 40, missing=0.02)[0], COMPILED[name]()
    x, noise = x[order(x, "time", 0, Covariance(kernel, x))], torch.tensor([0.2]).double().requires_grad_()
    assert len(compare(kernel, x, noise, 6, [noise]).block_rows) < len(x) / 2


def gappy(kernel, stations=9, days=24, missing=0.15):
    x = network(stations, days, missing)[0]
    return x[order(x, "time", 0, Covariance(kernel, x))]


@pytest.mark.parametrize("name", COMPILED)
def test_families_change_nothing(name):
    kernel, noise = COMPILED[name](), torch.tensor([0.2]).double().requires_grad_()
    x = gappy(kernel)
    x[:, 2] = 7 + x[:, 2] / 4
    assert len(compare(kernel, x, noise, 9, [noise]).families.blocks) > len(x) / 3


@pytest.mark.parametrize(("stations", "m"), [(1, 8), (2, 12), (4, 30), (3, 37)])
def test_family_sizes(stations, m):
    graph = compare(
        gneiting(), gappy(gneiting(), stations, 300 // stations, 0.05), torch.tensor([0.1]).double(), m, []
    )
    assert graph.families is not None


def test_families_with_repeated_rows_and_a_noise_for_each_station():
    x = gappy(gneiting(), days=36)
    x = x[torch.cat([torch.arange(len(x)), torch.arange(0, len(x), 47)]).sort().values]
    assert compare(gneiting(), x, 0.1 + x[:, 0], 9, []).families is not None


@pytest.mark.parametrize("noise", [1e-3, 3e-5, 1e-6, 1e-9])
def test_families_keep_the_digits_of_nearly_singular_blocks(noise):
    kernel, noise = gneiting(nu=2.5, values={"c": 0.1, "a": 0.01}), torch.tensor([noise]).double()
    x, results = gappy(kernel), []
    shared = make_graph(Covariance(kernel, x), x, noise, ordered_neighbors(x, kernel, 12))
    assert shared.families is not None
    for graph in (shared, replace(shared, families=None)):
        weights, variances = vecchia_factors(Covariance(kernel, x), x, noise, graph)
        value = (variances.log() + weights.square().sum(1)).mean()
        results.append((weights, variances.log(), torch.autograd.grad(value, list(kernel.parameters()))))
    assert_close(*results, 1e-9)


@pytest.mark.parametrize("m", [1, 2, 3, 4, 5, 40])
def test_block_sizes(m):
    compare(gneiting(), scattered(300)[0], torch.tensor([0.1]).double(), m, [])


def test_any_other_kernel_takes_the_torch_path():
    x, kernel = scattered(30)[0].requires_grad_(), (RQKernel() * gneiting()).double()
    assert Covariance(kernel, x).terms is None
    compare(kernel, x, torch.tensor([0.1]).double(), 5, [x])


def test_invalid_covariance_is_refused(path):
    x, kernel = scattered(5)[0], gneiting()
    graph = Graph.unshared(ordered_neighbors(x, kernel, 2), 5)
    kernel.base_kernel.raw_c.data.fill_(torch.nan)
    with pytest.raises(NotPSDError, match="parameters finite"):
        vecchia_factors(Covariance(kernel, x), x, torch.ones(1), graph)


@pytest.mark.parametrize("name", COMPILED)
def test_cross_covariance(name, path):
    kernel, x1, x2 = COMPILED[name](), network(10, 14)[0].requires_grad_(), scattered(531)[0].requires_grad_()
    actual, expected = cross_covariance(Covariance(kernel, x1), x1, x2), kernel(x1, x2).to_dense()
    assert_close(actual, expected, 1e-11)
    seed, inputs = torch.randn_like(expected), [x1, x2, *kernel.parameters()]
    assert_close(torch.autograd.grad(actual, inputs, seed), torch.autograd.grad(expected, inputs, seed), 1e-8)
