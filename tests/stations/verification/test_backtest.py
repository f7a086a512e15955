import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats

from gpytorch_st.cli import main
from gpytorch_st.stations import DataWarning, Forecaster, backtest
from gpytorch_st.stations.simulated import simulated_network
from gpytorch_st.stations.verification import running
from gpytorch_st.stations.verification.periods import persistence

ROWS = simulated_network(12, 64).replace({"station": {"SIM0001": "=1+1", "SIM0002": "<b>"}})
ROWS["prcp"] = (
    (ROWS["tmax"] - ROWS.groupby("station")["tmax"].transform("median")).clip(lower=0) ** 1.5
).round(1)
ROWS = ROWS.replace({"station": {"SIM0003": "$^$"}})
START = pd.Timestamp("2021-02-24")
FORECAST = ["station", "origin", "lead", "mean", "sd", "q05", "q95", "persistence", "regression"]


def run(rows=ROWS, target="tmax", start=START, **options):
    return backtest(rows, target, start, **{"horizon": 2, "num_neighbors": 5, "preset": "paper", **options})


@pytest.fixture(scope="module")
def results():
    return {target: run(target=target) for target in ("tmax", "prcp")}


def named(result, setting):
    return result.stations["station"][result.stations["setting"] == setting]


def score(result, model, metric, setting="withheld", lead=2):
    return result.scores.set_index(["model", "setting", "lead", "metric"])["value"][
        model, setting, lead, metric
    ]


def test_forecasts_are_those_of_a_forecaster_fed_day_by_day(results):
    result = results["tmax"]
    assert (len(named(result, "observed")), len(named(result, "withheld"))) == (9, 3)
    known = ROWS[ROWS["station"].isin(named(result, "observed"))]
    forecaster = Forecaster("tmax", preset="paper", num_neighbors=5).fit(known[known["date"] < START])
    for day in ("2021-02-24", "2021-02-28"):
        if day == "2021-02-28":
            forecaster.fit(known[known["date"] <= day], warm=True)
        else:
            forecaster.update(known[known["date"] == day])
        expected = forecaster.forecast(2, at=result.stations[["station", "lon", "lat"]])
        found = result.forecasts[result.forecasts["origin"] == day]
        columns = ["mean", "sd", "q05", "q50", "q95"]
        np.testing.assert_allclose(found[columns], expected[columns], atol=1e-4)


def test_temperature_scores_follow_from_the_forecasts(results):
    result = results["tmax"]
    cases = result.forecasts.merge(ROWS, on=["station", "date"]).query("setting == 'withheld' and lead == 2")
    y = cases["tmax"]
    assert score(result, "gp", "rmse") == pytest.approx(((y - cases["mean"]) ** 2).mean() ** 0.5)
    assert score(result, "regression", "mae") == pytest.approx((y - cases["regression"]).abs().mean())
    assert score(result, "persistence", "crps") == pytest.approx((y - cases["persistence"]).abs().mean())
    assert score(result, "gp", "coverage90") == pytest.approx(y.between(cases["q05"], cases["q95"]).mean())
    assert score(result, "gp", "log_score") == pytest.approx(
        -stats.norm.logpdf(y, cases["mean"], cases["sd"]).mean()
    )
    assert set(result.scores.query("setting == 'withheld' and lead == 2")["cases"]) == {len(cases)}
    own = result.forecasts.merge(ROWS, left_on=["station", "origin"], right_on=["station", "date"])
    assert own.eval("(persistence == tmax) or (setting == 'withheld')").all()


def test_rain_scores_follow_from_the_forecasts(results):
    result = results["prcp"]
    cases = result.forecasts.merge(ROWS, on=["station", "date"]).query("setting == 'withheld' and lead == 2")
    wet, p = cases["prcp"] > 0, cases["p_wet"]
    assert score(result, "gp", "brier") == pytest.approx(((p - wet) ** 2).mean())
    assert score(result, "gp", "log_score") == pytest.approx(-np.log(p.where(wet, 1 - p)).mean())
    assert score(result, "persistence", "brier") == pytest.approx(((cases["persistence"] > 0) != wet).mean())
    assert score(result, "persistence", "mae") == pytest.approx(
        (cases["persistence"] - cases["prcp"])[wet].abs().mean()
    )
    assert np.isfinite(result.scores[["value", "se"]]).all(axis=None)


def test_persistence_borrows_from_the_nearest_station_that_reported():
    days = pd.date_range("2020-01-01", periods=4)
    places = pd.DataFrame({"station": ["far", "near", "new"], "lon": [175, -179.5, 179.5], "lat": 0})
    known = pd.DataFrame(
        {"station": ["far", "near", "far", "near"], "date": days[[0, 0, 1, 3]], "v": [1.0, 2, 3, 4]}
    )
    assert persistence(known, "v", places, days).tolist() == [[1, 2, 2], [3, 2, 3], [3, 2, 3], [3, 4, 4]]


@pytest.mark.parametrize(
    ("target", "origin"), [("tmax", "2021-02-23"), ("tmax", "2021-03-01"), ("prcp", "2021-03-01")]
)
def test_no_leak_from_later_days_or_withheld_stations(results, target, origin):
    before = results[target]
    hidden = (ROWS["date"] > origin) | ROWS["station"].isin(named(before, "withheld"))
    changed = ROWS.assign(**{target: ROWS[target] + 7 * hidden})
    # Gaps, and a station that opens later, must not matter either.
    changed = changed[~(hidden & (ROWS.index % 19 == 0))]
    newcomer = ROWS[(ROWS["date"] > origin) & (ROWS["station"] == "<b>")].assign(station="new", lon=-95.0)
    after = run(pd.concat([changed, newcomer]), target)
    early = before.forecasts["origin"] <= origin
    assert_frame_equal(after.forecasts[early][FORECAST], before.forecasts[early][FORECAST], check_exact=True)
    assert (after.forecasts["mean"] != before.forecasts["mean"])[~early].all()


def test_completeness_goes_by_the_days_before_the_start():
    late, closed = (ROWS["station"] == name for name in ("SIM0004", "SIM0005"))
    rows = ROWS[~(late & (ROWS["date"] < "2021-02-01")) & ~(closed & (ROWS["date"] >= START))]
    result = run(rows, holdout=["<b>"], refit=None, end="2021-02-25")
    assert (list(named(result, "incomplete")), list(named(result, "withheld"))) == (["SIM0004"], ["<b>"])
    assert "SIM0005" in set(result.forecasts["station"]) and result.forecasts["date"].max().day == 25


def test_an_interrupted_backtest_resumes_to_the_same_result(results, tmp_path, monkeypatch):
    calls, work = [], running.run_period

    def interrupted_once(*arguments):
        calls.append(arguments[3])
        if len(calls) == 2:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(running, "run_period", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path)
    assert_frame_equal(run(checkpoint=tmp_path).forecasts, results["tmax"].forecasts, check_exact=True)
    first = tmp_path / "period-0000.npz"
    first.write_bytes(first.read_bytes()[:500])
    assert_frame_equal(run(checkpoint=tmp_path).scores, results["tmax"].scores, check_exact=True)
    assert calls == [0, 1, 1, 0]
    with pytest.raises(ValueError, match="differs in: num_neighbors"):
        run(checkpoint=tmp_path, num_neighbors=6)
    with pytest.raises(ValueError, match="differs in: data"):
        run(ROWS.assign(tmax=ROWS["tmax"] + (ROWS.index == 9)), checkpoint=tmp_path)


def test_an_outside_forecast_is_scored_on_the_same_cases(results):
    table = ROWS[ROWS["date"] >= "2021-03-01"].eval("value = tmax + 2\nlead = 1")[
        ["station", "date", "lead", "value"]
    ]
    with pytest.warns(DataWarning, match="left out of every model's scores"):
        result = run(outside={"nwp": table})
    assert score(result, "nwp", "rmse", lead=1) == pytest.approx(2)
    assert result.scores.query("lead == 1").groupby("setting")["cases"].first().sum() == len(table)
    assert (result.scores.groupby(["setting", "lead"])["cases"].nunique() == 1).all()
    assert score(result, "gp", "rmse") == score(results["tmax"], "gp", "rmse")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030-01-01"}, "from 2021-01-01 to 2021-03-05"),
        ({"start": "01/02/2021"}, "such as 1993-01-01"),
        ({"end": "2021-02-01"}, "before start"),
        ({"horizon": 30}, "exceeds the 10"),
        ({"holdout": 25}, "holdout must be a share"),
        ({"holdout": ["nobody"]}, "'nobody'"),
        ({"completeness": 95}, "completeness must be a share"),
        ({"refit": "often"}, "refit must be"),
        ({"target": "snow"}, "Numeric columns: tmax, prcp"),
        ({"outside": {"nwp": ROWS.assign(lead=24)}}, "leads are in days"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_the_command_writes_its_files_and_names_stay_text(tmp_path, capsys):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    ROWS.assign(lead=1).to_csv(tmp_path / "perfect.csv", index=False)
    out = tmp_path / "out"
    command = [
        "backtest",
        str(tmp_path / "rows.csv"),
        "--target",
        "tmax",
        "--start",
        "2021-03-02",
        "--out",
        str(out),
    ]
    assert main([*command, "--horizon", "2", "--outside", f"<i>={tmp_path / 'perfect.csv'}"]) == 0
    scores = pd.read_csv(out / "scores.csv")
    assert list(scores) == ["model", "setting", "lead", "metric", "value"]
    assert list(scores["model"].unique()) == ["gp", "persistence", "regression", "<i>"]
    assert_frame_equal(pd.read_csv(out / "standard_errors.csv")[list(scores)], scores)
    for name in ("forecasts.csv", "stations.csv"):
        assert {"'=1+1", "<b>"} <= set(pd.read_csv(out / name)["station"])

    page, tags, texts, parser = (out / "report.html").read_text(encoding="utf-8"), [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(page)
    assert {"=1+1", "<b>", "<i>"} <= set(texts) and not {"b", "i", "script", "link"} & set(tags)
    assert re.findall('src="(.{14})', page) == ["data:image/png"] * 5 and len(list(out.glob("*.png"))) == 5

    capsys.readouterr()
    assert main([*command, "--horizon", "3"]) == 1
    assert (
        capsys.readouterr().err.splitlines()[-1].startswith(f"gpytorch-st: error: {out / 'checkpoint'} holds")
    )
