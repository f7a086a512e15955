"""Amounts that cannot be negative, on simulated networks."""

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations import Forecaster, ScreeningWarning, backtest, read
from gpytorch_st.stations.amounts import choose_likelihood, choose_power
from tests.stations.networks import started, weather

YEAR = weather(12, 400)
Z = YEAR["tmax"] - YEAR.groupby([YEAR["station"], YEAR["date"].dt.month])["tmax"].transform("mean")
Z /= Z.std()
ROWS = YEAR.drop(columns=["tmax", "prcp"]).assign(dust=np.exp(2.7 + 0.8 * Z))


@pytest.mark.parametrize(
    "name, y, expected",
    [
        ("anything", np.exp(Z), "positive"),
        ("anything", np.exp(Z).mask(Z < -3.2, -0.1), "positive"),
        ("anything", Z.clip(0), "zcptn"),
        ("anything", Z + 2, "gaussian"),
        ("pressure", 1000 + 10 * Z, "gaussian"),
        ("soil temp", np.exp(Z), "gaussian"),
        ("total precip (mm)", np.exp(Z), "zcptn"),
    ],
    ids=range(7),
)
def test_the_likelihood_follows_the_values(name, y, expected):
    assert choose_likelihood(name, y.to_numpy()) == expected


@pytest.mark.parametrize("power", [1, 2, 4])
def test_the_power_is_recovered(power):
    assert choose_power(ROWS.assign(dust=(4 + Z) ** power), "dust") == pytest.approx(power, rel=0.26)


def test_no_quantile_is_negative_and_a_saved_forecaster_agrees(tmp_path):
    forecaster = started(ROWS, "dust", preset="default")
    table = forecaster.forecast(5, quantiles=[1e-6, 0.5], thresholds=[10])
    assert table["q00.0001"].min() >= 0 and "p_wet" not in table
    assert table["q50"][table["lead"] == 5].between(5, 40).all()
    assert forecaster.predict(1).sample(4000).mean(0) == pytest.approx(
        table["mean"][table["lead"] == 1], rel=0.05
    )
    forecaster.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "model").forecast(5), forecaster.forecast(5))
    today = ROWS.tail(12).assign(date="2022-02-05").drop_duplicates("station")
    with pytest.raises(ValueError, match="unit 1,000 times smaller"):
        forecaster.update(today.assign(dust=1000 * today["dust"]))
    with pytest.warns(ScreeningWarning, match="negative"):
        forecaster.update(today.assign(dust=today["dust"].mask(today.index == today.index[0], -1)))
    assert started(ROWS, "dust", likelihood="gaussian").forecast(5)["q05"].min() < 0


def test_rain_under_another_name_is_forecast_as_rain():
    rows = YEAR.tail(600).rename(columns={"prcp": "Total Precip (mm)"})
    forecaster = started(rows, "Total Precip (mm)", preset="default")
    expected = started(YEAR.tail(600), "prcp", preset="default").forecast(2)
    pd.testing.assert_frame_equal(forecaster.forecast(2), expected)
    assert forecaster.predict(1).to_xarray()["mean"].attrs["units"] == "mm"


@pytest.mark.filterwarnings("ignore::gpytorch_st.stations.DataWarning")
def test_german_pm10_beats_both_baselines_and_is_calibrated(data_dir):
    rows = read(data_dir / "germany_pm10_2005.csv.gz")
    table = backtest(rows, "pm10", "2005-10-01", horizon=1, refit=None).table().loc[1]
    assert table["crps"]["gp"] < 0.9 * table["crps"].drop("gp").min()
    assert 0.87 < table["coverage90"]["gp"] < 0.93


def test_a_loaded_forecaster_keeps_its_likelihood_in_a_new_fit(tmp_path):
    started(ROWS.tail(240), "dust", likelihood="gaussian").save(tmp_path / "model")
    assert Forecaster.load(tmp_path / "model").fit(ROWS.tail(240)).settings.likelihood == "gaussian"
