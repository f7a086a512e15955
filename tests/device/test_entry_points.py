"""``device=`` and ``--device`` give the CPU's results."""

import numpy as np
import pandas as pd
import pytest
import torch

import gpytorch_st as gst
from gpytorch_st import cli
from gpytorch_st.cli import comparison
from gpytorch_st.kernels import working_dtype
from gpytorch_st.stations import Forecaster, backtest, simulated_network
from tests.device.emulator import emulate
from tests.support import assert_close, gneiting, scattered

pytestmark = pytest.mark.filterwarnings("ignore")


def weather():
    rows = simulated_network(4, 20)
    return rows.assign(prcp=(rows["tmax"] - rows["tmax"].median()).clip(lower=0))


def assert_same(found, wanted, tolerance):
    pd.testing.assert_frame_equal(found, wanted, rtol=tolerance, atol=tolerance)


def test_the_regressor():
    def results(device):
        fitted = gst.SpaceTimeRegressor(num_neighbors=5, max_iter=2, device=device).fit(x[:50], y[:50])
        return np.column_stack([*fitted.predict(x[50:], return_cov=True), fitted.sample_y(x[50:])])

    x, y = (part.numpy() for part in scattered(60))
    wanted = results(None)
    with emulate() as (device, counts):
        np.testing.assert_allclose(results(device), wanted, atol=1e-6)
        assert counts["launches"] > 100


@pytest.mark.parametrize(("target", "preset"), [("tmax", "default"), ("prcp", "paper")])
def test_a_forecaster_fits_on_a_device_and_its_file_loads_on_any(target, preset, tmp_path, monkeypatch):
    # A few steps show as much as a whole fit, whose path rounding would change.
    for module in ("paper", "tuned"):
        monkeypatch.setattr(
            f"gpytorch_st.stations.models.{module}.fit", lambda *a, **k: gst.fit(*a, **k, max_iterations=2)
        )
    rows, options = weather(), {"preset": preset, "num_neighbors": 5, "covariates": ()}
    fitted = Forecaster(target, **options).fit(rows)
    with emulate() as (device, counts):
        there = Forecaster(target, device=device, **options).fit(rows)
        assert counts["launches"] > 100
        found = there.forecast(2)
        there.save(tmp_path / "model")
        counts.clear()
        assert_same(Forecaster.load(tmp_path / "model", device=device).forecast(2), found, 1e-10)
        assert counts["launches"] > 10
    assert_same(found, fitted.forecast(2), 1e-5)
    assert_same(Forecaster.load(tmp_path / "model").forecast(2), found, 1e-8)


@pytest.mark.parametrize("target", ["tmax", "prcp"])
def test_joint_draws_of_a_forecaster(target, tmp_path):
    preset = "paper" if target == "tmax" else "default"
    Forecaster(target, preset=preset, num_neighbors=5).fit(weather()).save(tmp_path / "model")
    wanted = Forecaster.load(tmp_path / "model").predict(2).sample(3, seed=0)
    with emulate() as (device, _):
        found = Forecaster.load(tmp_path / "model", device=device).predict(2).sample(3, seed=0)
    np.testing.assert_allclose(np.asarray(found), np.asarray(wanted), atol=1e-7)


def test_a_backtest_resumes_on_a_device(tmp_path):
    rows = simulated_network(6, 60)
    options = {"horizon": 1, "preset": "paper", "covariates": (), "num_neighbors": 5, "checkpoint": tmp_path}
    wanted = backtest(rows, "tmax", rows["date"].unique()[-3], **options)
    for path in tmp_path.glob("period*"):
        path.unlink()
    with emulate() as (device, counts):
        found = backtest(rows, "tmax", rows["date"].unique()[-3], device=device, **options)
        assert counts["launches"] > 10
    assert_same(found.forecasts, wanted.forecasts, 1e-8)


def test_the_check_passes_a_right_device_and_fails_a_wrong_one(capsys, monkeypatch):
    with emulate() as (device, _):
        assert cli.main(["check", "--device", str(device)]) == 0
        assert capsys.readouterr().out.count("agrees") == 8
        monkeypatch.setattr(comparison, "_results", lambda *a: torch.tensor([1e-4 * (a[-1] == device)]))
        assert cli.main(["check", "--device", str(device)]) == 1
    assert "differs from the CPU" in capsys.readouterr().err


def test_simulate_takes_a_kernel_from_the_cpu_to_the_points():
    x = scattered(50)[0]
    wanted = gst.simulate(gneiting(), x, seed=0)
    with emulate() as (device, _):
        found = gst.simulate(gneiting(), x.to(device), seed=0)
        assert found.device == device
        assert_close(found.cpu(), wanted)


@pytest.mark.parametrize("device", ["mps", "cuda:99", "meta", "gpu"])
def test_an_unusable_device_is_refused_at_once(device):
    with pytest.raises(ValueError, match=f"'{device}' cannot be used"):
        Forecaster("tmax", device=device)


def test_mps_is_refused():
    with pytest.raises(ValueError, match="MPS has no float64"):
        working_dtype(torch.device("mps"))
