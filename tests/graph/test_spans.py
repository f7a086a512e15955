import pytest
import torch

from gpytorch_st import ordered_neighbors
from gpytorch_st.graph import spans
from gpytorch_st.graph.conditioning import Graph
from tests.support import gneiting, network


@pytest.mark.parametrize("values", [{"a": 50.0}, {"a": 0.001, "c": 100.0}], ids=["by time", "by place"])
def test_spans_cover_the_graph_with_small_halos(values, monkeypatch):
    monkeypatch.setattr(spans, "_LEAST", 300)
    monkeypatch.setattr(spans, "_MOST", 1500)
    x = network(80, 80)[0]
    x = x[x[:, 2].argsort()]
    neighbors = ordered_neighbors(x, gneiting(values=values), 30)
    parts = spans.split(Graph.unshared(neighbors, len(x)), x, 2, 1)
    assert torch.equal(torch.cat([part.rows for part in parts]).sort().values, torch.arange(len(x)))
    for rows, members, graph in parts:
        assert torch.equal(members[graph.neighbors].where(graph.neighbors >= 0, -1), neighbors[rows])
    assert len(parts) > 4 and sum(len(part.members) for part in parts) < 1.6 * len(x)
