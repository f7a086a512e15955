import functools

import matplotlib
import pandas
import pytest
from matplotlib import pyplot

from gpytorch_st.stations.models import tuned


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Examples write files, draw figures and set how tables print."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with pandas.option_context("display.precision", 6):
        yield
    pyplot.close("all")


@pytest.fixture(autouse=True)
def short_default_fits(monkeypatch):
    """The forecaster's default takes a hundred steps even on a tiny network."""
    monkeypatch.setattr(tuned, "fit", functools.partial(tuned.fit, max_iterations=4))
