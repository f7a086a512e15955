"""The README's figure for the default forecaster: an RMSE of 0.76 of persistence's, one day ahead."""

from gpytorch_st import stations


def test_noaa_temperatures_keep_their_skill_over_persistence(data_dir):
    rows = stations.read(data_dir / "noaa_central_us_1990_1993.csv.gz")
    # The benchmark's backtest with one fit in place of twelve, which moves the ratio by 0.001.
    result = stations.backtest(
        rows, "tmax", "1993-01-01", horizon=1, holdout=0.25, refit=None, progress=False
    )
    scores = result.scores.set_index(["model", "setting", "metric"])
    assert scores["cases"]["gp", "observed", "rmse"] > 36_000
    for setting, most in [("observed", 0.765), ("withheld", 0.755)]:
        ours, persistence = (scores["value"][model, setting, "rmse"] for model in ("gp", "persistence"))
        assert ours / persistence < most
        assert 0.87 < scores["value"]["gp", setting, "coverage90"] < 0.93
