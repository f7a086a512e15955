import unittest
from dataclasses import replace

import pytest
import torch
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

import gpytorch_st as gst
from gpytorch_st.graph.conditioning import Graph
from gpytorch_st.operators.base import stack
from gpytorch_st.operators.vecchia import VecchiaLinearOperator, multiply
from tests.support import assert_close, gneiting, network


def operator(seed=0, dtype=torch.float32, stations=3, days=4):
    x = network(stations, days, seed=seed)[0].to(dtype)
    built = gst.VecchiaKernel(gneiting(), num_neighbors=3)(x).add_jitter(0.5).evaluate_kernel()
    assert isinstance(built, VecchiaLinearOperator)
    return built.detach().requires_grad_(True)


def dense(op):
    graph, n = op.graph, op.size(-1)
    weights = graph.per_row(op.weights) * (graph.neighbors >= 0)
    root = (
        torch.eye(n, dtype=op.dtype).scatter_add(1, graph.neighbors.long().clamp_min(0), -weights).inverse()
    )
    root = root[op.ordering.order.argsort()]
    return root * graph.per_row(op.variances) @ root.mT


class TestSuite(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    should_call_cg = should_call_lanczos = False
    should_test_sample = True

    def create_linear_op(self):
        return operator()

    def evaluate_linear_op(self, op):
        return dense(op)


class TestBatchSuite(TestSuite):
    def create_linear_op(self):
        return stack([operator(seed) for seed in range(3)], (3,), (3,))

    def evaluate_linear_op(self, op):
        return torch.stack([dense(part) for part in op.parts])


def test_roots_are_exact(path):
    op = operator(dtype=torch.float64)
    assert_close(op.root_decomposition().to_dense(), dense(op), 1e-12)
    assert_close(op.root_inv_decomposition().to_dense(), dense(op).inverse(), 1e-12)


def test_a_large_operator_is_never_dense():
    op = operator(dtype=torch.float64, stations=100, days=2000).detach()
    sample = op.zero_mean_mvn_samples(1)[0]
    assert_close(op @ op.solve(sample), sample)
    assert op.inv_quad(sample).item() / len(sample) == pytest.approx(1, abs=0.02)
    with pytest.raises(RuntimeError, match="quadratic"):
        op.to_dense()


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
