import pytest
import torch

from gpytorch_st import ordered_neighbors
from gpytorch_st.graph.conditioning import Graph
from gpytorch_st.graph.layout import Layout
from gpytorch_st.kernels import Covariance
from gpytorch_st.neighbors import order
from tests.support import gneiting, network


@pytest.mark.parametrize("levels", [1, 2])
def test_patterns_are_the_distinct_shifted_blocks(levels):
    x, kernel = network(6, 80, missing=0.03)[0], gneiting()
    x = x[order(x, "time", 0, Covariance(kernel, x))]
    neighbors, noise = ordered_neighbors(x, kernel, 3), torch.randint(levels, (len(x),)).double()
    graph = Graph.shared(neighbors, Layout(x.numpy()), noise)
    members = torch.cat([neighbors, torch.arange(len(x))[:, None]], 1)
    blocks = torch.cat([x, noise[:, None]], 1)[members]
    blocks[..., 2] -= x[:, 2:]
    blocks[members < 0] = -1
    assert len(graph.block_rows) == len(blocks.unique(dim=0)) < len(x) / 2
    assert torch.equal(blocks[graph.block_rows[graph.pattern]], blocks)
