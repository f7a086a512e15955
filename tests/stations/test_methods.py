import copy

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import norm

from gpytorch_st.likelihoods import ZeroCensoredPowerNormal
from gpytorch_st.stations import Forecaster, checks
from gpytorch_st.stations.models.paper import ProcessPosterior
from gpytorch_st.stations.settings import METHODS
from gpytorch_st.stations.state import day_numbers
from tests.stations.networks import started, weather

ROWS = weather(8, 60)
EARLY, LATE = ROWS[ROWS["date"] <= "2021-01-25"], ROWS[ROWS["date"] > "2021-01-25"]
POINTS = pd.DataFrame({"lon": [-95.0, -94.9], "lat": [40.0, 40.0]})


@pytest.fixture(scope="module")
def tmax():
    return started(EARLY)


@pytest.fixture(scope="module")
def rain():
    return started(EARLY, "prcp")


@pytest.mark.parametrize("target", ["tmax", "prcp"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_its_updates_and_survives_saving(method, target, tmp_path):
    forecaster = started(EARLY, target, method=method, num_inducing=40)
    last = LATE[LATE["date"] == LATE["date"].max()]
    low = forecaster.update(LATE).update(last.assign(**{target: 0.0})).forecast(2)
    high = forecaster.update(last.assign(**{target: 40.0}), screen=False).forecast(2)
    assert low["date"].min() == pd.Timestamp("2021-03-02")
    assert (high["mean"] - low["mean"])[low["lead"] == 1].mean() > 1
    forecaster.save(tmp_path / "m")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "m").forecast(2), high, check_exact=True)


def test_with_all_neighbours_the_forecast_and_its_samples_are_dense_kriging():
    rows = EARLY[EARLY["date"] <= "2021-01-10"]
    forecaster = started(rows, num_neighbors=40)
    known, prediction = forecaster.anomalies(rows), forecaster.predict(2)
    asked = prediction.index.merge(known.drop_duplicates("station")[["station", "x", "y"]])
    both, n = pd.concat([known, asked]), len(known)
    x, y, t = (
        np.subtract.outer(v, v) for v in (both["x"].values, both["y"].values, day_numbers(both["date"]))
    )
    r = forecaster.correlation(np.hypot(x, y), t)
    weights = np.linalg.solve(r[:n, :n], r[:n, n:])
    baseline, law = prediction.baseline, prediction.distribution
    assert_allclose(
        law.mean, baseline.mean.numpy() + baseline.stddev.numpy() * (known["anomaly"].values @ weights)
    )
    # The starting values share the anomalies' variance between the process and the noise.
    covariance = baseline.variance[0].item() * (r[n:, n:] - r[n:, :n] @ weights)
    assert_allclose(law.variance, covariance.diagonal(), rtol=1e-5)
    draws = prediction.sample(100_000)
    assert_allclose(np.cov(draws.T), covariance, atol=0.02 * covariance.max())
    assert_allclose(draws.mean(axis=0), law.mean, atol=0.05)


def test_the_window_forecasts_like_the_whole_history():
    rows = weather(12, 200)
    state = started(rows, num_neighbors=15)._state
    region = state.region
    station = region.network.ids.get_indexer(rows["station"])
    whole = ProcessPosterior(
        state.process, region.rows(region.sites, station, day_numbers(rows["date"])), rows["tmax"].values
    )
    asked = region.rows(
        region.sites, np.repeat(np.arange(12), 5), state.last_day + np.tile(np.arange(1, 6), 12)
    )
    (mean, sd), (short_mean, short_sd) = whole.moments(asked), state.posterior.moments(asked)
    assert len(state.recent.days) < 40
    assert ((mean - short_mean) / sd).square().mean() < 0.03**2
    assert_allclose(short_sd, sd, rtol=0.005)


def test_days_with_one_report_do_not_push_the_network_out_of_the_window(tmax):
    lone = LATE[LATE["station"] == "SIM0001"].head(6)
    assert len(set(copy.deepcopy(tmax).update(lone)._state.recent.arrays()[1])) == 8


def test_a_routine_update_skips_the_reader_and_a_doubtful_one_does_not(tmax, monkeypatch):
    day = LATE[LATE["date"] == "2021-01-26"]
    expected = copy.deepcopy(tmax).update(day.rename(columns=str.upper)).forecast(1)
    with pytest.warns(UserWarning, match="sentinel"):
        assert (
            copy.deepcopy(tmax).update(day.assign(tmax=[-9999.0, *day["tmax"][1:]])).forecast(1)["mean"].min()
            > -30
        )
    with pytest.raises(ValueError, match="conflicting"):
        tmax.update(pd.concat([day, day.assign(tmax=1.23)]))
    monkeypatch.setattr(checks, "read", None)
    pd.testing.assert_frame_equal(copy.deepcopy(tmax).update(day).update(day.head(0)).forecast(1), expected)


def test_a_later_origin_only_renumbers_the_leads(tmax):
    later, usual = tmax.forecast(2, origin="2021-01-28"), tmax.forecast(5).query("lead > 3")
    pd.testing.assert_frame_equal(later, usual.assign(lead=usual["lead"] - 3).reset_index(drop=True))
    for origin, message in (
        ("2021-01-24", "before the last"),
        ("2031-01-01", "366 days"),
        ("3/4/2021", "a date"),
        (5, "a date"),
    ):
        with pytest.raises(ValueError, match=message):
            tmax.forecast(1, origin=origin)


def test_quantiles_and_exceedance(tmax, rain):
    table = tmax.forecast(1, quantiles=[0.025, 0.999], thresholds=[-2.5])
    assert list(table)[5:] == ["q02.5", "q99.9", "p_above_-2.5"]
    assert_allclose(table["p_above_-2.5"], norm.sf(-2.5, table["mean"], table["sd"]))
    assert_allclose(table["q99.9"], norm.ppf(0.999, table["mean"], table["sd"]))
    prediction = rain.predict(1, POINTS)
    table, draws = prediction.to_frame(thresholds=[5]), prediction.sample(200_000)
    assert list(table)[5:] == ["q05", "q50", "q95", "p_wet", "p_above_5"]
    assert isinstance(prediction.baseline, ZeroCensoredPowerNormal)
    assert_allclose(table[["p_wet", "p_above_5"]].T, [(draws > 0).mean(0), (draws > 5).mean(0)], atol=0.005)
    assert_allclose(
        table[["mean", "sd", "q95"]].T, [draws.mean(0), draws.std(0), np.quantile(draws, 0.95, 0)], rtol=0.03
    )
    assert np.corrcoef(draws.T)[0, 1] > 0.3


@pytest.mark.parametrize("target", ["tmax", "prcp"])
def test_samples_are_seeded_and_nothing_global_is_touched(target):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    with torch.device("meta"):
        forecaster = started(EARLY, target)
        prediction = forecaster.predict(2)
        first = prediction.sample(3, seed=1)
    forecaster.update(LATE)
    assert (first == prediction.sample(3, seed=1)).all() and (first != prediction.sample(3, seed=2)).any()
    assert torch.equal(before[0], torch.get_rng_state()) and (before[1] == np.random.get_state()[1]).all()


def test_a_grid_and_a_dataset_hold_the_tables_values(tmax):
    grid = tmax.forecast_grid(2, [-96, -95, 265.1], [39, 40], thresholds=[0])
    table = tmax.forecast(2, POINTS, thresholds=[0])
    assert grid["mean"].dims == ("date", "lat", "lon") and grid["q05"].attrs["units"] == "degC"
    assert_allclose(grid["p_above_0"].sel(lat=40, lon=[-95, 265.1]).T.values.ravel(), table["p_above_0"])
    assert_allclose(tmax.predict(2, POINTS).to_xarray()["sd"].sel(station="point_2"), table["sd"][2:])


def test_places_that_were_edited_are_located_again(tmax):
    points = POINTS.copy()
    before = tmax.forecast(1, points)["mean"]
    points.loc[0] = points.loc[1]
    assert_allclose(tmax.forecast(1, points)["mean"], before[1])


def test_limits(tmax, monkeypatch):
    with pytest.raises(ValueError, match="limit of 5,000,000"):
        tmax.forecast_grid(5, np.linspace(-100, -90, 100_000), np.linspace(35, 45, 100_000))
    with pytest.raises(ValueError, match="limited to 5,000"):
        tmax.predict(300, pd.concat([POINTS] * 9)).sample(1)
    with pytest.raises(ValueError, match="Draw fewer"):
        tmax.predict(1).sample(10**9)
    with pytest.raises(ValueError, match="between 0 and 1"):
        tmax.forecast(1, quantiles=[95])
    monkeypatch.setattr(checks, "_total_memory", lambda: 1e4)
    with pytest.raises(ValueError, match="needs at least"):
        Forecaster("tmax").fit(EARLY)
