import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from gpytorch_st import scores
from gpytorch_st.stations import Forecaster, read
from gpytorch_st.stations.simulated import simulated_network
from tests.stations.networks import started, weather

ROWS = simulated_network(24, 830, seed=1)
WITHHELD = ROWS["station"] > "SIM0020"
ORIGIN = pd.Timestamp("2022-12-31")
TRAINING = ROWS[~WITHHELD & (ROWS["date"] <= ORIGIN)]
SMALL = simulated_network(6, 30, seed=2)


@pytest.fixture(scope="module")
def fitted():
    return Forecaster("TMAX", num_neighbors=15).fit(TRAINING)


@pytest.fixture
def forecaster(fitted):
    return copy.deepcopy(fitted)


def rolling(forecaster, rows, days, at=None):
    """One-day forecasts for `days`, each from the `rows` before it."""
    forecasts = []
    for day in days:
        forecasts.append(forecaster.forecast(1, at=at))
        forecaster.update(rows[rows["date"] == day])
    return pd.concat(forecasts)


def with_persistence(rows):
    tomorrow = rows[["station", "date", "tmax"]].assign(date=rows["date"] + pd.Timedelta(days=1))
    return rows.merge(tomorrow.rename(columns={"tmax": "persistence"})).dropna(subset=["tmax", "persistence"])


def test_layout(fitted):
    forecast = fitted.forecast(3)
    assert list(forecast) == ["station", "date", "lead", "mean", "sd", "q05", "q50", "q95"]
    assert forecast["station"].tolist() == [f"SIM{i:04d}" for i in range(1, 21) for _ in range(3)]
    assert forecast["date"].tolist() == list(pd.date_range("2023-01-01", periods=3)) * 20
    assert forecast["lead"].tolist() == [1, 2, 3] * 20
    for name, level in ("q05", 0.05), ("q50", 0.5), ("q95", 0.95):
        assert_allclose(norm.cdf(forecast[name], forecast["mean"], forecast["sd"]), level)


def test_beats_persistence_with_honest_intervals_at_stations_and_new_places(forecaster):
    places = ROWS.drop_duplicates("station")
    forecasts = rolling(forecaster, ROWS[~WITHHELD], pd.date_range("2023-01-01", periods=100), at=places)
    verified = forecasts.merge(with_persistence(ROWS))
    for _, rows in verified.groupby(verified["station"] > "SIM0020"):
        assert scores.rmse(rows["tmax"], rows["mean"]) < scores.rmse(rows["tmax"], rows["persistence"])
        assert 0.84 < scores.coverage(rows["tmax"], rows["q05"], rows["q95"]) < 0.96


def test_far_ahead_the_forecast_is_the_stations_climate(fitted):
    rows = TRAINING[TRAINING["station"] == "SIM0001"]
    last = fitted.forecast(200, at=rows.head(1)).iloc[-1]

    def waves(dates):
        angle = np.outer([date.toordinal() for date in dates], [1, 2]) * 2 * np.pi / 365.2425
        return np.column_stack([np.ones(len(angle)), np.cos(angle), np.sin(angle)])

    beta = np.linalg.lstsq(waves(rows["date"]), rows["tmax"], rcond=None)[0]
    assert_allclose(last["mean"], waves([last["date"]]) @ beta, atol=0.05)
    assert_allclose(last["sd"], np.std(rows["tmax"] - waves(rows["date"]) @ beta), rtol=0.15)


def test_places_keep_their_order_and_a_stations_position_is_that_station(fitted):
    station = TRAINING.iloc[0]
    at = pd.DataFrame({"Longitude": [-80, station["lon"] + 360], "Latitude": [40, station["lat"]]})
    forecast, usual = fitted.forecast(1, at=at), fitted.forecast(1).set_index("station")
    assert forecast["station"].tolist() == ["point_1", "point_2"]
    assert_allclose(forecast[["mean", "sd"]].iloc[1], usual[["mean", "sd"]].loc[station["station"]])
    assert forecast["sd"][0] > usual["sd"].max()


def test_updates_add_up_and_a_correction_replaces(forecaster):
    new = ROWS[ROWS["date"].between("2023-01-01", "2023-01-03")]
    at_once = copy.deepcopy(forecaster).update(new).forecast(2)
    assert at_once["date"].min() == pd.Timestamp("2023-01-04") and at_once["station"].nunique() == 24
    too_warm = forecaster.update(new.assign(tmax=new["tmax"] + 10)).forecast(2)
    assert (too_warm["mean"] > at_once["mean"] + 1).all()
    for _, day in new.groupby("date"):
        forecaster.update(day)
    pd.testing.assert_frame_equal(forecaster.forecast(2), at_once)


def test_days_without_values_move_nothing(forecaster):
    before = forecaster.forecast(2)
    blank = ROWS[~WITHHELD & ROWS["date"].between(ORIGIN, "2023-01-02")].assign(tmax=np.nan)
    pd.testing.assert_frame_equal(forecaster.update(blank).forecast(2), before)


def test_a_refused_update_changes_nothing(forecaster):
    before = forecaster.forecast(1)
    with pytest.raises(ValueError, match="too far"):
        forecaster.update(ROWS.tail(1).assign(lon=100.0))
    pd.testing.assert_frame_equal(forecaster.forecast(1), before)


def test_row_order_unit_and_date_line_do_not_matter():
    expected = Forecaster("tmax", preset="paper").fit(SMALL).forecast(2)
    moved = SMALL.assign(lon=SMALL["lon"] + 274, level=SMALL["tmax"] * 1000).sample(frac=1, random_state=0)
    assert moved["lon"].min() < 180 < moved["lon"].max()
    forecast = Forecaster("level", preset="paper").fit(moved).forecast(2)
    assert_allclose(forecast[["mean", "sd"]] / 1000, expected[["mean", "sd"]], atol=0.01)


def test_one_station():
    forecaster = Forecaster("tmax").fit(SMALL[SMALL["station"] == "SIM0001"])
    assert forecaster.forecast(3)["mean"].between(SMALL["tmax"].min(), SMALL["tmax"].max()).all()
    with pytest.raises(ValueError, match="one place only"):
        forecaster.forecast(1, at=pd.DataFrame({"lon": [-90], "lat": [40]}))


@pytest.mark.parametrize(
    "target, rows, message",
    [
        ("tmin", SMALL, "no column 'tmin'.*tmax"),
        ("prcp", SMALL.assign(prcp=0.0), "always zero"),
        ("lat", SMALL, "measured variable"),
        ("sky", SMALL.assign(sky="clear"), "holds text, such as 'clear'"),
        ("tmax", SMALL.head(12), "at least 10 days"),
        ("tmax", SMALL.assign(tmax=3.0), "never changes"),
        ("tmax", SMALL.assign(tmax=SMALL["tmax"] + 273.15), "unit of tmax"),
        ("tmax", pd.concat([SMALL, SMALL.assign(tmax=0.0)]), "conflicting"),
    ],
)
def test_unusable_data(target, rows, message):
    with pytest.raises(ValueError, match=message):
        Forecaster(target).fit(rows)


def test_wrong_calls(fitted):
    with pytest.raises(ValueError, match="method"):
        Forecaster("tmax", method="exact")
    with pytest.raises(ValueError, match="zcptn describes amounts"):
        Forecaster("tmax", likelihood="zcptn").fit(SMALL.assign(tmax=SMALL["tmax"] - 20))
    with pytest.raises(RuntimeError, match="fit"):
        Forecaster("tmax").forecast(1)
    for horizon in (0, 1.5, 367):
        with pytest.raises(ValueError, match="from 1 to 366"):
            fitted.forecast(horizon)
    with pytest.raises(ValueError, match="row 1: lon or lat is missing"):
        fitted.forecast(1, at=pd.DataFrame({"lon": [np.nan], "lat": [40]}))


def test_netcdf_output_is_a_cf_time_series_that_can_be_read_again(tmp_path):
    prediction = started(weather(4, 20)).predict(2)
    (dataset := prediction.to_xarray(thresholds=[5])).to_netcdf(tmp_path / "forecast.nc")
    assert (
        dataset.attrs["featureType"] == "timeSeries"
        and dataset["station"].attrs["cf_role"] == "timeseries_id"
    )
    assert [dataset[name].attrs["units"] for name in ("mean", "q05", "p_above_5")] == ["degC", "degC", "1"]
    again = read(tmp_path / "forecast.nc").sort_values(["station", "date"])
    np.testing.assert_allclose(again["mean"], prediction.distribution.mean)
