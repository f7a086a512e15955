import pandas as pd
import pytest
from matplotlib.figure import Figure

from gpytorch_st import plots

DAYS = pd.date_range("2020-01-01", periods=4)
OBSERVED = pd.DataFrame(
    {"station": ["A"] * 4 + ["B"], "date": [*DAYS, DAYS[0]], "lon": [179] * 4 + [-179], "lat": -17}
).assign(tmax=[1, 2, 3, 4, 9])
FORECAST = pd.DataFrame(
    {"station": ["B", "B", "A", "A"], "date": [*DAYS[2:]] * 2, "lead": [1, 2] * 2, "mean": [5, 6, 7, 8]}
).eval("q05 = mean - 1\nq50 = mean\nq95 = mean + 2")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_fan_chart_shows_one_station(ax):
    plots.fan_chart(FORECAST, OBSERVED, "tmax", "A", history=1, ax=ax)
    assert [list(line.get_ydata()) for line in ax.lines] == [[7, 8], [2, 3, 4]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {6, 7, 9, 10}
    with pytest.raises(ValueError, match="No row has station 'C'"):
        plots.fan_chart(FORECAST, OBSERVED, "tmax", "C", ax=ax)


def test_a_forecast_of_one_day_shows_its_interval(ax):
    bar = plots.fan_chart(FORECAST.query("lead == 1"), OBSERVED, "tmax", "A", ax=ax).collections[0]
    assert bar.get_segments()[0][:, 1].tolist() == [6, 9] and bar.get_linewidth()[0] > 0


def test_map_keeps_a_network_across_the_date_line_together(ax):
    dots = plots.forecast_map(FORECAST, OBSERVED, lead=2, ax=ax).collections[0]
    assert dots.get_offsets().tolist() == [[181, -17], [179, -17]]
    assert dots.get_array().tolist() == [6, 8]


def test_skill_has_a_line_for_each_model(ax):
    table = pd.DataFrame(
        [("gp", 2, "rmse", 4), ("gp", 1, "rmse", 3), ("gp", 1, "crps", 2), ("persistence", 1, "rmse", 5)],
        columns=["model", "lead", "metric", "value"],
    )
    lines = {line.get_label(): line.get_xydata().tolist() for line in plots.skill_by_lead(table, ax=ax).lines}
    assert lines == {"gp": [[1, 3], [2, 4]], "persistence": [[1, 5]]}
    with pytest.raises(ValueError, match="several rmse values"):
        plots.skill_by_lead(pd.concat([table, table]), ax=ax)


def test_skill_has_bars_of_one_standard_error(ax):
    table = pd.DataFrame(
        {"model": "$^$", "lead": [1, 2], "metric": "rmse", "value": 3, "se": [0.5, float("inf")]}
    )
    bars = plots.skill_by_lead(table, ax=ax).collections[0].get_segments()
    assert [bar.tolist() for bar in bars] == [[[1, 2.5], [1, 3.5]]]
    assert 2 < ax.get_ylim()[0] < 2.5 and 3.5 < ax.get_ylim()[1] < 4
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize(("metric", "values"), [("rmse", [3, 1]), ("bias", [-3, 1])])
def test_error_map_rings_withheld_stations(ax, metric, values):
    verified = FORECAST.assign(observed=[4, 0, 10, None], setting=["withheld"] * 2 + ["observed"] * 2)
    dots, rings = plots.error_map(verified, OBSERVED, metric=metric, ax=ax).collections
    assert dots.get_array().tolist() == values
    assert rings.get_offsets().tolist() == [[181, -17]]


def test_reliability_is_the_distribution_of_the_pit(ax):
    verified = pd.DataFrame({"lead": [1, 1, 1, 1, 2], "pit": [0.105, 0.205, 0.905, None, 0.5]})
    shares = plots.pit_reliability(verified, ax=ax).lines[0].get_ydata()
    assert shares[[10, 11, 50, 100]].tolist() == [0, 1 / 3, 2 / 3, 1]


def test_correlations_are_drawn_by_lag(ax):
    table = pd.DataFrame(
        {"lag": [0, 0, 1], "distance": [9, 5, 5], "empirical": [1, 2, 3], "fitted": [4, 5, 6]}
    )
    lines = plots.correlation_by_distance(table, ax=ax).lines[:4]
    assert [list(line.get_ydata()) for line in lines] == [[5, 4], [2, 1], [6], [3]]
