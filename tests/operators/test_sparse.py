from dataclasses import replace

import pytest
import torch

from gpytorch_st.graph.conditioning import Graph
from gpytorch_st.operators.vecchia import multiply
from tests.support import assert_close


@pytest.mark.parametrize("k", [1, 11, 59])
@pytest.mark.parametrize(("inverse", "offset"), [(False, 0), (False, 9), (True, 0)])
@pytest.mark.parametrize("transposed", [False, True])
def test_products_and_solves_equal_dense_algebra(k, inverse, offset, transposed, path):
    n, m = 600, 4
    rows = torch.arange(offset, offset + n)[:, None]
    neighbors = (torch.rand(n, m) * rows).long().where(torch.arange(m) < rows, -1)
    graph = replace(Graph.unshared(neighbors, n + offset), pattern=torch.randint(50, (n,), dtype=torch.int32))
    weights = torch.randn(50, m, dtype=torch.float64).mul(0.2).requires_grad_()
    x = torch.randn(n if transposed else n + offset, k, dtype=torch.float64, requires_grad=True)
    b = torch.eye(n + offset).double()[offset:]
    b = b.scatter_add(1, neighbors.clamp_min(0), -weights[graph.pattern] * (neighbors >= 0))
    b = b.mT if transposed else b
    actual = multiply(weights, graph, x, inverse=inverse, transposed=transposed)
    expected = torch.linalg.solve(b, x) if inverse else b @ x
    assert_close(actual, expected, 1e-11)
    seed = torch.randn_like(expected)
    assert_close(*(torch.autograd.grad(y, [weights, x], seed) for y in (actual, expected)), 1e-10)
