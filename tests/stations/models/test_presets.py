import copy

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import gpytorch_st as gst
from gpytorch_st.stations import Forecaster
from gpytorch_st.stations.mean.effects import seasonal_basis
from gpytorch_st.stations.models.tuned import AnomalyForecasts, Calibration, TunedProcess, fit_seasonal_log_sd
from tests.support import gneiting

STATIONS, DAYS, FITTED = 25, 200, 150


def table(drifting):
    """Simulated weather. The drifting kind has a travelling scale under a stronger local one."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-100, -88, STATIONS), rng.uniform(35, 44, STATIONS)
    day = np.repeat(np.arange(DAYS), STATIONS)
    x = torch.tensor(np.column_stack([np.tile(86 * lon, DAYS), np.tile(111 * lat, DAYS), day]))
    kernel = gneiting(16.0, values={"a": 0.8, "c": 0.0034})
    if drifting:
        travelling = gneiting(16.0, [400.0, 0.0], {"a": 0.05, "c": 0.003, "alpha": 1.0})
        kernel = travelling + gneiting(3.0, nu=0.5, values={"a": 5.0, "c": 0.005})
    field = gst.simulate(kernel, x, seed=0).numpy() + 0.5 * rng.normal(size=len(x))
    return pd.DataFrame(
        {
            "station": np.tile([f"S{i:02d}" for i in range(STATIONS)], DAYS),
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, unit="D"),
            "lon": np.tile(lon, DAYS),
            "lat": np.tile(lat, DAYS),
            "tmax": 15 + field,
            "prcp": (field - 1).clip(0) ** 1.5,
        }
    )


@pytest.fixture(scope="module")
def rows():
    return table(drifting=True)


@pytest.fixture(scope="module", params=["tmax", "prcp"])
def fitted(request, rows):
    return Forecaster(request.param, num_neighbors=10).fit(rows.head(FITTED * STATIONS))


def verified(forecaster, rows):
    forecaster, forecasts = copy.deepcopy(forecaster), []
    for _, day in rows.iloc[FITTED * STATIONS :].groupby("date"):
        forecasts.append(forecaster.forecast(1))
        forecaster.update(day)
    return pd.concat(forecasts).merge(rows, on=["station", "date"])


def test_the_default_finds_the_drift_and_forecasts_better(fitted, rows):
    process, cases = fitted._state.process, verified(fitted, rows)
    assert isinstance(process, TunedProcess) and "it moves" in fitted.summary()
    assert_allclose(process.parts.kernel.kernels[0].base_kernel.velocity.detach(), [400, 0], atol=80)
    if fitted.target == "prcp":
        wet = cases["prcp"] > 0
        assert ((cases["p_wet"] - wet) ** 2).mean() < 0.75 * wet.var()
        assert cases["p_wet"].mean() == pytest.approx(wet.mean(), abs=0.06)
        return
    paper = verified(
        Forecaster("tmax", preset="paper", num_neighbors=10).fit(rows.head(FITTED * STATIONS)), rows
    )
    assert gst.scores.rmse(cases["tmax"], cases["mean"]) < 0.9 * gst.scores.rmse(paper["tmax"], paper["mean"])
    assert 0.85 < gst.scores.coverage(cases["tmax"], cases["q05"], cases["q95"]) < 0.95


def test_samples_files_and_warm_fits(fitted, rows, tmp_path):
    fitted.save(tmp_path / "m")
    loaded, at = Forecaster.load(tmp_path / "m"), pd.DataFrame({"lon": [-94.0, -93.9], "lat": 40.0})
    expected = fitted.forecast(2, at)
    with torch.device("meta"):
        pd.testing.assert_frame_equal(loaded.forecast(2, at), expected, check_exact=True)
    draws = loaded.predict(2, at).sample(100_000)
    assert_allclose([draws.mean(0), draws.std(0)], expected[["mean", "sd"]].T, rtol=0.03)
    assert np.corrcoef(draws.T)[0, 2] > 0.4
    with torch.device("meta"):
        loaded.fit(rows.head(FITTED * STATIONS), warm=True)
    assert_allclose(loaded.forecast(2, at)["mean"], expected["mean"], atol=0.1 * expected["sd"].min())


def test_without_evidence_for_more_the_default_is_the_papers_model(tmp_path):
    rows = table(drifting=False).head(60 * STATIONS)
    default, paper = (Forecaster("tmax", preset=name, num_neighbors=8).fit(rows) for name in (None, "paper"))
    default.save(tmp_path / "m")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "m").forecast(2), paper.forecast(2))


def test_the_papers_methods_imply_its_preset():
    assert Forecaster("tmax", method="fitc").settings.preset == "paper"
    with pytest.raises(ValueError, match='preset "paper"'):
        Forecaster("tmax", method="fitc", preset="default")


def test_the_spread_follows_the_season():
    day, truth = np.repeat(np.arange(1500), 20), np.array([1.2, 0.3, -0.1, 0.0, 0.05])
    anomaly = np.exp(seasonal_basis(day) @ truth) * np.random.default_rng(0).normal(size=len(day))
    assert_allclose(fit_seasonal_log_sd(day, anomaly, 2), truth, atol=0.02)
    assert_allclose(fit_seasonal_log_sd(day, anomaly, 0), [np.log(anomaly.std()), 0, 0, 0, 0], atol=1e-3)


def test_calibration_mends_overconfident_forecasts():
    mean, one = torch.randn(20_000, dtype=torch.float64), torch.ones(20_000, dtype=torch.float64)
    cases = AnomalyForecasts(
        mean, 0.5 * one, 0.5 * one, 3 * one, 2 * one, torch.ones(20_000, 5, dtype=torch.float64)
    )
    calibration = Calibration().double()
    calibration.fit(cases, 3 + 2 * (0.8 * mean + 0.9 * torch.randn_like(mean)), None, 5000, False)
    loc, sd = calibration(cases._replace(basis=0 * cases.basis), False)
    assert_allclose(loc, 3 + 1.6 * mean, atol=0.15)
    assert_allclose(sd, 1.8, rtol=0.02)
