"""`float32_blocks` is close to float64 where it applies, and changes nothing where it would not be safe."""

import pytest
import torch

import gpytorch_st as gst
from gpytorch_st.operators import pairs
from tests.device.emulator import emulate
from tests.device.support import approximate, value_and_gradient
from tests.support import Model, gneiting, network, scattered


def smooth_model(name, noise):
    """A simulated field that is almost constant over a block, which is the hardest case for rounding."""
    x, kernel = network(30, 10)[0], gneiting(1.0, nu=2.5, values={"c": 0.1})
    y = gst.simulate(kernel, x, seed=0) + noise**0.5 * torch.randn(len(x))
    return Model(x, y, approximate(name, kernel, x, 30, neighbors="euclidean"), noise=noise)


def errors(model):
    """The largest changes that the setting makes to the objective per row and to its gradient."""
    expected = value_and_gradient(model)
    with gst.float32_blocks():
        found = value_and_gradient(model)
    assert {tensor.dtype for tensor in found} == {torch.float64}
    value, *gradient = ((a - b).abs().max().item() for a, b in zip(found, expected, strict=True))
    return value, max(gradient)


@pytest.mark.parametrize("name", ["vecchia", "vif"])
@pytest.mark.parametrize(("noise", "limit"), [(0.1, 1e-6), (0.00101, 5e-5)])
def test_accuracy(name, noise, limit):
    model = smooth_model(name, noise)
    with emulate() as (device, _):
        value, gradient = errors(model.to(device))
    assert 0 < value < limit
    assert 0 < gradient < 5 * limit


def test_spans_that_are_computed_again(monkeypatch):
    monkeypatch.setattr(pairs, "KEPT_PAIRS", 0)
    model = smooth_model("vecchia", 0.1)
    with emulate() as (device, _):
        assert 0 < max(errors(model.to(device))) < 5e-6


def test_little_noise_stays_in_float64():
    model = smooth_model("vecchia", 0.0009)
    with emulate() as (device, _):
        assert errors(model.to(device)) == (0, 0)


def test_the_cpu_stays_in_float64():
    x, y = scattered(100)
    assert errors(Model(x, y, approximate("vecchia", gneiting(), x))) == (0, 0)


def test_a_fit_reaches_the_same_optimum():
    (x, y), values = network(20, 8), []
    for state in (False, True):
        model = Model(x, y, approximate("vecchia", gneiting(), x, neighbors="euclidean"))
        with emulate() as (device, _), gst.float32_blocks(state):
            result = gst.fit(model.to(device), progress=False)
        assert result.converged
        values.append(result.objective)
    assert values[1] == pytest.approx(values[0], abs=1e-4)
