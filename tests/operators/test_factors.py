import pytest
import torch
from gpytorch.kernels import RQKernel
from linear_operator.utils.errors import NotPSDError

from gpytorch_st import ordered_neighbors
from gpytorch_st.kernels import Covariance
from gpytorch_st.neighbors import order
from gpytorch_st.neighbors.patterns import Graph
from gpytorch_st.operators.cross import cross_covariance
from gpytorch_st.operators.factors import vecchia_factors
from gpytorch_st.operators.local import make_graph
from gpytorch_st.operators.sparse import multiply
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
