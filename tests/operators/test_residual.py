"""The factors of VIF's residual, against dense algebra with the same neighbours."""

import pytest
import torch

from gpytorch_st.graph import pairs as tables
from gpytorch_st.graph.conditioning import Graph
from gpytorch_st.kernels import Covariance
from gpytorch_st.operators import pairs
from gpytorch_st.operators.factors import vecchia_factors
from tests.composite_kernels import KERNELS, field, inputs
from tests.support import assert_close, dense_factors


@pytest.mark.parametrize("make", [field, KERNELS["trend"]])
@pytest.mark.parametrize(("rank", "noises", "kept_pairs"), [(3, 1, 10**6), (37, 60, 0)])
def test_the_factors_and_two_derivatives_are_those_of_dense_algebra(
    make, rank, noises, kept_pairs, monkeypatch
):
    monkeypatch.setattr(tables, "_CPU_SPAN", 300)
    monkeypatch.setattr(pairs, "KEPT_PAIRS", kept_pairs)
    x, kernel, halo = inputs(6, 10)[0], make().double(), 3
    # The first rows have fewer than five neighbours.
    lists = [[*torch.randperm(row)[:5].tolist(), -1, -1][:5] for row in range(halo, 60)]
    graph = Graph.unshared(torch.tensor(lists), 60)
    features = (0.1 / rank**0.5 * torch.randn(60, rank, dtype=x.dtype)).requires_grad_()
    noise = (1 + torch.rand(noises, dtype=x.dtype)).requires_grad_()
    variables = [features, noise, *kernel.parameters()]

    weights, variances = vecchia_factors(Covariance(kernel, x), x, noise, graph, features)
    assert len(next(iter(graph.tables.values())).parts) > 3
    matrix = kernel(x).to_dense() - features @ features.mT + noise.expand(60).diag()
    b, expected = dense_factors(matrix, graph.neighbors)
    dense_weights = -b.gather(1, graph.neighbors.long().clamp_min(0)) * (graph.neighbors >= 0)
    assert_close((weights, variances), (dense_weights, expected), 1e-10)

    found, scales = [], torch.randn_like(weights)
    for a, d in (weights, variances), (dense_weights, expected):
        total = (a * scales).sum() + d.log().sum()
        first = torch.autograd.grad(total, variables, retain_graph=True)
        again = torch.autograd.grad(total, variables, create_graph=True)
        found.append((first, torch.autograd.grad(sum(grad.square().sum() for grad in again), variables)))
    assert_close(*found, 1e-9)
