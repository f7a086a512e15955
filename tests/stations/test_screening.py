"""Faults that must be caught, and weather that must pass. All but the last test use simulated data."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.cli import main
from gpytorch_st.stations import Forecaster, ScreeningWarning, backtest, read
from gpytorch_st.stations.mean.climate import Covariates
from gpytorch_st.stations.screening import screen_for_fit
from tests.stations.networks import started, weather

pytestmark = pytest.mark.filterwarnings("error::gpytorch_st.stations.ScreeningWarning")
ROWS = weather(25, 386)
HISTORY, TODAY = ROWS[ROWS["date"] < "2022-01-21"], ROWS[ROWS["date"] == "2022-01-21"]
ONE = TODAY["station"] == "SIM0007"


@pytest.fixture(scope="module")
def fitted():
    return Forecaster("tmax", preset="paper", num_neighbors=10).fit(HISTORY)


@pytest.fixture
def forecaster(fitted):
    return copy.copy(fitted)


@pytest.mark.parametrize("error", [-25, 20, 38])
def test_a_wild_value_is_named_and_left_out_unless_it_is_wanted(error, fitted, forecaster):
    wild = TODAY.assign(tmax=TODAY["tmax"] + error * ONE)
    with pytest.warns(ScreeningWarning, match="1 value of tmax.*SIM0007 on 2022-01-21.*screen=False"):
        forecaster.update(wild)
    assert forecaster.left_out["expected"].item() == pytest.approx(TODAY["tmax"][ONE].item(), abs=5)
    without = copy.copy(fitted).update(TODAY[~ONE]).forecast(1)
    pd.testing.assert_frame_equal(forecaster.forecast(1), without)
    assert (forecaster.update(wild, screen=False).forecast(1)["mean"] - without["mean"]).abs().max() > 3
    assert forecaster.left_out.empty


def test_a_late_wild_report_is_judged_by_that_days_others(forecaster):
    with pytest.warns(ScreeningWarning, match="SIM0007"):
        forecaster.update(TODAY[~ONE]).update(TODAY[ONE].assign(tmax=30.0))


def test_a_fit_leaves_out_wild_values():
    wild = np.arange(len(HISTORY)) % 700 == 699
    with pytest.warns(ScreeningWarning, match=f"{wild.sum()} values"):
        dirty = started(HISTORY.assign(tmax=HISTORY["tmax"] - 30 * wild))
    pd.testing.assert_frame_equal(dirty.forecast(1), started(HISTORY[~wild]).forecast(1))


@pytest.mark.parametrize(
    "change",
    [15, -18, -15 * (TODAY["lon"] < -94), -15 * (TODAY["lat"] > TODAY["lat"].quantile(0.85))],
    ids=range(4),
)
def test_heat_waves_and_fronts_pass(change, forecaster):
    assert forecaster.update(TODAY.assign(tmax=TODAY["tmax"] + change)).left_out.empty


@pytest.mark.parametrize("first_day", ["2022-01-21", "2021-10-01"])
def test_fahrenheit_is_refused_and_changes_nothing(first_day, forecaster):
    before = forecaster.forecast(1)
    # Warm values would be impossible in °C, which the reader sees by itself.
    rows = ROWS.assign(tmax=ROWS["tmax"] - 12 * (first_day < "2022"))
    rows = rows.assign(
        tmax=rows["tmax"].mask(rows["date"] >= first_day, (rows["tmax"] * 1.8 + 32).clip(upper=59))
    )
    rows.attrs["report"] = ""
    for call, given in [(forecaster.fit, rows), (forecaster.update, rows.tail(len(TODAY)))][
        : 1 + (first_day > "2022")
    ]:
        with pytest.raises(ValueError, match=f"On {first_day}.*Fahrenheit"):
            call(given)
    pd.testing.assert_frame_equal(forecaster.forecast(1), before)


@pytest.mark.parametrize("date", ["2023-01-21", "2032-01-21", "2202-01-21"])
def test_a_mistyped_year_is_refused(date, forecaster):
    typo = TODAY.assign(date=TODAY["date"].mask(ONE, pd.Timestamp(date)))
    for call, rows in [
        (forecaster.update, typo),
        (forecaster.update, typo[ONE]),
        (forecaster.fit, pd.concat([HISTORY, typo])),
    ]:
        with pytest.raises(ValueError, match=f"SIM0007 on {date}"):
            call(rows)
    assert forecaster.last_date == pd.Timestamp("2022-01-20")


@pytest.mark.parametrize("date", ["2022-02-21", "2012-01-21"])
def test_other_stray_dates_are_left_out(date, forecaster):
    with pytest.warns(ScreeningWarning, match=f"SIM0007 on {date} .stray date"):
        forecaster.update(TODAY.assign(date=TODAY["date"].mask(ONE, pd.Timestamp(date))))
    assert forecaster.last_date == pd.Timestamp("2022-01-21")


def test_a_network_may_resume_but_not_in_the_future(forecaster):
    with pytest.raises(ValueError, match="in the future"):
        forecaster.update(TODAY.assign(date="2202-01-21"))
    assert forecaster.update(TODAY.head(2).assign(date="2022-02-10")).left_out.empty
    assert forecaster.update(TODAY.assign(date="2022-12-01")).last_date == pd.Timestamp("2022-12-01")
    with pytest.warns(ScreeningWarning, match="If that year is mistyped"):
        assert forecaster.update(TODAY.assign(date="2024-01-21")).last_date == pd.Timestamp("2024-01-21")


def test_cloudbursts_pass_and_impossible_rain_does_not():
    rain = started(HISTORY, "prcp", preset="default")
    assert rain.update(TODAY.assign(prcp=200.0 * ONE)).left_out.empty
    with pytest.warns(ScreeningWarning, match="850 at SIM0007"):
        rain.update(TODAY.assign(prcp=850.0 * ONE))


@pytest.mark.parametrize(
    "word, kept",
    [("weekly", ROWS["date"].dt.day_of_week == 0), ("monthly", ROWS["date"].dt.day == 1)],
    ids=range(2),
)
def test_another_time_step_is_named(word, kept):
    with pytest.warns(ScreeningWarning, match=f"The rows are {word}"):
        started(ROWS[kept])


def test_a_season_that_the_fit_never_saw(tmp_path):
    started(ROWS[ROWS["date"].between("2021-06-01", "2021-08-31")]).save(tmp_path / "model")
    summer = Forecaster.load(tmp_path / "model")
    summer.forecast(10)
    for call in lambda: summer.update(ROWS[ROWS["date"] >= "2022"]), lambda: summer.forecast(10):
        with pytest.warns(ScreeningWarning, match="never saw this season .January"):
            call()
    assert summer.left_out.empty


def test_the_command_shows_what_it_left_out(fitted, tmp_path, capsys):
    fitted.save(tmp_path / "model")
    TODAY.assign(tmax=TODAY["tmax"].mask(ONE, 45)).to_csv(tmp_path / "today.csv", index=False)
    arguments = [
        "forecast",
        f"{tmp_path}/today.csv",
        "--load",
        f"{tmp_path}/model",
        "--out",
        f"{tmp_path}/f.csv",
    ]
    for flags in [], ["--no-screen"]:
        assert main(arguments + flags) == 0
        assert ("45 at SIM0007" in capsys.readouterr().err) == (not flags)


def test_wild_values_hardly_change_a_backtest():
    def scores(rows):
        result = backtest(rows, "tmax", "2022-01-08", horizon=1, refit=None, preset="paper", num_neighbors=10)
        return result.table().loc[1, ["rmse", "crps"]]

    wild = np.arange(len(ROWS)) % 150 == 149
    with pytest.warns(ScreeningWarning):
        dirty = scores(ROWS.assign(tmax=ROWS["tmax"] - 30 * wild))
    np.testing.assert_allclose(dirty, scores(ROWS), rtol=0.02)


@pytest.mark.filterwarnings("ignore::gpytorch_st.stations.DataWarning")
@pytest.mark.parametrize(
    "name, target, power",
    [
        ("noaa_central_us_1990_1993", "tmax", None),
        ("irish_wind_1961_1978", "wind", 1.5),
        ("germany_pm10_2005", "pm10", 4),
    ],
)
def test_public_data_lose_under_one_value_in_2000(name, target, power, data_dir):
    rows = read(data_dir / f"{name}.csv.gz")
    settings = replace(Forecaster(target, likelihood="positive" if power else None).settings, power=power)
    with warnings.catch_warnings(action="ignore"):
        left_out = screen_for_fit(rows, settings, Covariates())[1]
    assert len(left_out) < rows[target].count() / 2000
