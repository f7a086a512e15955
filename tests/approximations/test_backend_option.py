"""A wrapper's ``backend`` names what searches for its neighbours."""

from unittest.mock import Mock

import pytest

import gpytorch_st as gst
from gpytorch_st.neighbors import index
from tests.support import Model, assert_close, gneiting, objective, scattered

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_st.ApproximationWarning")


@pytest.mark.parametrize("neighbors", ["correlation", "conditional"])
@pytest.mark.parametrize("backend", ["torch", "cover_tree", "keops"])
@pytest.mark.parametrize("inducing", [0, 5])
def test_only_the_named_backend_searches(backend, neighbors, inducing, monkeypatch):
    def value(**options):
        kernel = gst.VecchiaKernel(gneiting(), 4, neighbors=neighbors, **options)
        if inducing:
            kernel = gst.VIFKernel(gneiting(), x[:inducing] + 0.1, 4, neighbors=neighbors, **options)
        return objective(Model(x, y, kernel))[0]

    x, y = scattered(120)
    wanted, keops = value(), Mock(wraps=index.search_compiled)
    monkeypatch.setattr(index, "_BOUNDED_SEARCHES", {"tree": None, "keops": keops})
    assert_close(value(backend=backend), wanted)
    assert keops.called == (backend == "keops")


def test_an_unknown_backend_is_refused():
    with pytest.raises(ValueError, match="backend must be one of"):
        gst.VecchiaKernel(gneiting(), backend="cuda")
