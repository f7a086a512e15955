import pytest
import torch

import gpytorch_st as gst
from tests.laplace.models import Model, objective, rain
from tests.support import assert_close, gneiting, network, predict, scattered


@pytest.mark.parametrize(
    "wrap",
    [
        lambda base: gst.VecchiaKernel(base, 6, neighbors="conditional"),
        lambda base: gst.VIFKernel(base, scattered(37)[0], 6),
    ],
)
def test_the_number_of_threads_changes_nothing(wrap):
    (x, field), before, results = network(60, 150, missing=0.02), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            model = Model(x, field.clamp_min(0), rain(), wrap(gneiting()), solver="iterative")
            results.append((objective(model), predict(model, scattered(40)[0])))
    finally:
        torch.set_num_threads(before)
    assert_close(*results, 1e-9)
