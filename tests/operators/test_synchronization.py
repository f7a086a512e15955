"""On a GPU, each number that Python reads from a tensor makes the device wait."""

import pytest
import torch

import gpytorch_st as gst
from gpytorch_st.graph import spans
from gpytorch_st.operators import backend
from gpytorch_st.operators import vif as streamed
from tests.support import Model, gneiting, objective, scattered

READS = {"item", "tolist", "numpy", "__bool__", "__int__", "__float__", "equal", "nonzero", "unique", "cpu"}


@pytest.fixture
def reads(monkeypatch):
    seen = []
    for name in READS:
        method = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda *a, _f=method, **k: seen.append(_f) or _f(*a, **k))
    return seen


@pytest.mark.parametrize("options", [{}, {"nu": 0.8, "learn_nu": True}])
@pytest.mark.parametrize("inducing", [0, 30])
def test_the_torch_path_reads_no_number_for_each_chunk(options, inducing, reads, monkeypatch):
    monkeypatch.setattr(backend, "compiled", lambda like: False)
    (x, y), counts = scattered(600), []
    for size in (2**12, 2**10):
        monkeypatch.setattr(backend, "_CPU_CHUNK", size)
        monkeypatch.setattr(spans, "_LEAST", 2 * size)
        monkeypatch.setattr(spans, "_MOST", 4 * size)
        monkeypatch.setattr(streamed, "_MAX_KEPT_FEATURES", 0)
        model = Model(x, y, gst.VIFKernel(gneiting(**options), x[:inducing] + 0.1, 5))
        objective(model)
        reads.clear()
        objective(model)
        counts.append(len(reads))
    assert 0 < counts[0] == counts[1]
