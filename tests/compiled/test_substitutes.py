"""What runs in place of a loop that is not compiled yet gives the loop's results."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

import gpytorch_st as gst
from gpytorch_st._compiled import factors, families, hashing, pairs, sparse, tree_search
from gpytorch_st.kernels import Covariance
from gpytorch_st.neighbors import index
from tests.laplace.models import Model, objective, rain
from tests.support import assert_close, gneiting, network, predict, scattered


@pytest.fixture
def both(monkeypatch):
    """Return a function's results with the compiled loops, and then with every substitute."""

    def run(function):
        compiled = function()
        for module in (factors, families, hashing, pairs, sparse, tree_search):
            monkeypatch.setattr(module, "defer", lambda *_, **__: True)
        return compiled, function()

    return run


@pytest.fixture
def compiled_searches(monkeypatch):
    calls, search = [], index.search_compiled
    monkeypatch.setattr(index, "search_compiled", lambda *task: calls.append(1) or search(*task))
    return calls


KERNELS = {
    "gneiting": gneiting,
    "tabulated": lambda: gst.GneitingKernel(nu=0.8).initialize(c=4.0),
    "sum": lambda: ScaleKernel(gst.GneitingKernel()) + MaternKernel(ard_num_dims=3),
    "rbf": RBFKernel,
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("data", ["network", "shuffled", "scattered"])
def test_the_small_search_finds_the_compiled_lists(both, compiled_searches, kernel, data):
    x = scattered(300)[0] if data == "scattered" else network(12, 70, missing=0.1)[0]
    x = x[torch.randperm(len(x))] if data == "shuffled" else x
    covariance = Covariance(KERNELS[kernel]().double(), x)

    def lists():
        rows = index.NeighborIndex(x)
        return rows.search(covariance, 9), rows.search(covariance, 14, x[-200:] + torch.tensor([0, 0, 2]))

    for found, wanted in zip(*both(lists), strict=True):
        assert torch.equal(found, wanted)
    assert len(compiled_searches) == 2


@pytest.mark.parametrize("kernel", [MaternKernel, lambda: PeriodicKernel() * RBFKernel()])
@pytest.mark.parametrize("x", [torch.cartesian_prod(*[torch.arange(6) / 10] * 3), torch.zeros(40, 3)])
def test_ties_that_rounding_could_decide_are_left_to_the_compiled_search(both, compiled_searches, kernel, x):
    assert torch.equal(*both(lambda: gst.ordered_neighbors(x.double(), kernel(), 8)))
    assert len(compiled_searches) == 2


@pytest.mark.parametrize("columns", [0, 1, 3])
def test_distinct_rows(both, columns):
    table = np.random.default_rng(0).integers(-1, 2, (50, columns)) * -0.5
    np.testing.assert_equal(*both(lambda: hashing.distinct_rows(table)))


def test_distinct_blocks_and_pairs(both):
    kinds, ticks, rows = np.tile(np.arange(3), 20), np.arange(20).repeat(3), np.arange(60, dtype=np.int32)
    neighbors = (rows[:, None] - np.array([1, 3, 7], dtype=np.int32)).clip(-1)
    members, keys = np.column_stack([neighbors, rows])[7:], (kinds << 32) + ticks

    def results():
        slots, found = pairs.distinct_pairs(keys, members)
        low, high = np.sort(keys[found], axis=0)
        labelled = hashing.distinct_blocks(kinds, ticks, rows, neighbors)
        return *labelled, found.shape, (low >> 32)[slots], (high - low)[slots]

    np.testing.assert_equal(*both(results))


@pytest.mark.parametrize(
    "wrap", [lambda base: gst.VecchiaKernel(base, 9), lambda base: gst.VIFKernel(base, scattered(7)[0], 6)]
)
def test_objectives_predictions_and_draws_agree(both, wrap):
    x, field = network(15, 30, missing=0.05)

    def results():
        model = Model(x, field.clamp_min(0), rain(), wrap(gneiting()), solver="iterative")
        return objective(model), predict(model, scattered(20)[0]), gst.simulate(gneiting(), x, seed=1)

    assert_close(*both(results), 1e-8)
