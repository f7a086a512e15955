import os
from pathlib import Path

import gpytorch
import pytest
import torch

from gpytorch_st.operators import backend

# The tests' data are small, but they are there to check the compiled loops. Subprocesses inherit this.
os.environ.update(GPYTORCH_ST_COMPILE="always", GPYTORCH_ST_QUIET="1")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("GPYTORCH_ST_DATA")
    if not folder:
        pytest.skip("GPYTORCH_ST_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def stock_settings():
    """Undo what importing botorch does to the process, so that the order of the tests does not matter."""
    settings = gpytorch.settings
    with settings.fast_computations(True, True, True), settings.max_cholesky_size(800):
        yield


@pytest.fixture(params=["compiled", "torch"])
def path(request, monkeypatch):
    """Run a test through the compiled loops, and through their twins as on a GPU."""
    if request.param == "torch":
        monkeypatch.setattr(backend, "compiled", lambda like: False)
        monkeypatch.setattr(backend, "_CPU_CHUNK", 2**14)
    return request.param
