import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations import DataWarning, backtest, read
from gpytorch_st.stations.verification import HourlyGrid, cells
from gpytorch_st.stations.verification.outside import outside_forecasts

xr = pytest.importorskip("xarray")
PLACES = pd.DataFrame({"station": ["007", "B"], "lon": [-99.9, -97.2], "lat": [40.2, 41.9]})
RUNS = pd.date_range("2020-03-01", periods=2)


def grid(values, units, hours=range(49)):
    """Two runs on 3 by 4 cells; `values(run, hour, cell)`. The stations are in cells 0 and 11."""
    run, hour, cell = np.meshgrid([0, 1], hours, np.arange(12), indexing="ij")
    coords = {
        "time": RUNS,
        "step": pd.to_timedelta(hours, "h"),
        "lat": [40, 41, 42],
        "lon": [260, 261, 262, 263],
    }
    cube = 1.0 * values(run, hour, cell).reshape(2, -1, 3, 4)
    return xr.DataArray(cube, coords, list(coords), name="field", attrs={"units": units})


def warm(run, hour, cell):
    return 273.15 + cell + hour / 10 + run / 100


def curvilinear(field):
    lat, lon = (each.to_numpy() for each in xr.broadcast(field["lat"], field["lon"]))
    field = field.drop_vars(["lat", "lon"]).rename(lat="y", lon="x")
    return field.assign_coords(latitude=(("y", "x"), lat), longitude=(("y", "x"), lon - 360))


def single_runs(field):
    runs = (field.isel(time=i).rename(time="forecast_reference_time", step="time") for i in (1, 0))
    return [
        run.assign_coords(time=run["forecast_reference_time"].values + run["time"].values) for run in runs
    ]


def values(source, target, **options):
    table = HourlyGrid(source, **options).at(PLACES, target)
    return {(row.station, row.date.day, row.lead): row.value for row in table.itertuples()}


@pytest.mark.parametrize(
    "form",
    [
        lambda field: field,
        curvilinear,
        single_runs,
        lambda field: field.transpose("lon", "step", "lat", "time").isel(lat=slice(None, None, -1)),
        lambda field: field.assign_coords(step=np.arange(49)).expand_dims(height=[2]).to_dataset(),
    ],
)
def test_daily_maximum_in_the_nearest_cell(form):
    expected = {
        (station, run + lead, lead): cell + (24 * lead - 1) / 10 + run / 100
        for station, cell in (("007", 0), ("B", 11))
        for run in (0, 1)
        for lead in (1, 2)
    }
    assert values(form(grid(warm, "K")), "tmax") == pytest.approx(expected)


def test_a_netcdf_file_is_told_from_a_table(tmp_path):
    curvilinear(grid(warm, "K")).to_netcdf(tmp_path / "runs.nc")
    table = outside_forecasts({"hrrr": tmp_path / "runs.nc"}, "tmax", PLACES)["hrrr"]
    pd.testing.assert_frame_equal(table, HourlyGrid(grid(warm, "K")).at(PLACES, "tmax"))


def test_local_days_and_runs_without_hour_zero():
    local = values(grid(warm, "K"), "tmax", utc_offset=-6)
    assert len(local) == 4 and local["007", 1, 1] == pytest.approx(2.9)
    assert values(grid(warm, "K", range(1, 49)), "tmax")["007", 2, 2] == pytest.approx(4.8)


@pytest.mark.parametrize(
    ("units", "mm"), [("kg m**-2", 1), ("m", 1000), ("in", 25.4), ("kg m-2 s-1", 3600), ("mm/h", 1)]
)
def test_rain_belongs_to_the_hour_that_ends(units, mm):
    found = values(grid(lambda run, hour, cell: (hour == 24) * 2 / mm + (hour == 25) * 5 / mm, units), "prcp")
    assert (found["B", 1, 1], found["B", 2, 2]) == pytest.approx((2, 5))


def test_running_totals_must_be_declared():
    totals = grid(lambda run, hour, cell: hour**2 / 100, "mm", range(3, 49, 3))
    with pytest.raises(ValueError, match="running totals"):
        values(totals, "prcp")
    found = values(totals, "prcp", accumulated=True)
    assert (found["B", 1, 1], found["B", 2, 2]) == pytest.approx((5.76, 23.04 - 5.76))


def test_incomplete_days_and_outsiders_are_dropped_with_a_warning():
    field = grid(warm, "K")
    field[0, 5, 0, 0] = np.nan
    with pytest.warns(DataWarning, match="Dropped 1 forecasts"):
        assert set(values(grid(warm, "K"), "tmax")) - set(values(field, "tmax")) == {("007", 1, 1)}
    with pytest.warns(DataWarning, match="1 of 2 stations lie outside"):
        assert {key[0] for key in values(grid(warm, "K").isel(lon=[0, 1]), "tmax")} == {"007"}


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (grid(warm, ""), "Set units"),
        (grid(warm, "degC"), "if its unit is degC"),
        (grid(warm, "K", range(19)), "No run covers a whole day"),
        (grid(warm, "K").expand_dims(member=3), "further dimension 'member'"),
        (grid(warm, "K").isel(step=0, drop=True), "when each run was issued"),
        (grid(warm, "K").assign_coords(lon=[0, 1, 2, 3]), "No station lies within"),
    ],
)
def test_doubtful_grids_are_refused(field, message):
    with pytest.raises(ValueError, match=message):
        values(field, "tmax")


def test_tables_are_read_like_observations(tmp_path):
    path = tmp_path / "forecasts.csv"
    text = "Station;Origin;Date;Tmax (°F)\n007;2020-03-01;2020-03-03;54,5\n"
    path.write_text(text, encoding="utf-8")
    table = outside_forecasts({"nws": path}, "tmax", PLACES)["nws"]
    assert table.to_numpy().tolist() == [["007", pd.Timestamp("2020-03-03"), 2, pytest.approx(12.5)]]
    path.write_text(text + "007;2020-03-01;2020-03-03;55,5\n", encoding="utf-8")
    with pytest.raises(ValueError, match="line 3: a second, different forecast"):
        outside_forecasts({"nws": path}, "tmax", PLACES)
    with pytest.raises(ValueError, match="cannot be called 'gp'"):
        outside_forecasts({"gp": path}, "tmax", PLACES)


def test_a_gauge_that_is_read_at_seven():
    field = grid(lambda run, hour, cell: hour * (hour % 2), "mm")
    expected = float(field[0, 8:32, 0, 0].sum())
    assert values(field, "prcp", observation_hour={"007": 7})["007", 2, 1] == pytest.approx(expected)
    assert values(field, "prcp", observation_hour={"007": 7})["B", 1, 1] == pytest.approx(
        float(field[0, 1:25, 0, 0].sum())
    )
    for column in (
        {"obs_time": ["0700", None]},
        {"observation_hour": [7.0, np.nan]},
        {"obstime": [700.0, 2400.0]},
    ):
        table = HourlyGrid(field).at(PLACES.assign(**column), "prcp")
        assert table["value"][0] == pytest.approx(expected)


def test_ghcn_records_give_a_backtest_their_time_of_observation(tmp_path):
    days = pd.date_range("2020-02-10", "2020-03-02").strftime("%Y%m%d")
    (tmp_path / "rows.csv").write_text(
        "".join(f"USC00990001,{d},TMAX,{int(d) % 7 * 10},,,7,0700\n" for d in days)
    )
    rows = read(tmp_path / "rows.csv", stations=PLACES.head(1).assign(station="USC00990001"))
    options = {"horizon": 1, "holdout": 0, "preset": "paper", "num_neighbors": 3}
    result = backtest(rows, "tmax", "2020-03-02", outside={"model": grid(warm, "K")}, **options)
    assert result.forecasts["model"].item() == pytest.approx(3.0)  # hour 30 of the first run


def test_the_step_overrules_a_stale_valid_time():
    field = grid(warm, "K")
    with pytest.warns(DataWarning, match="valid_time is not time plus step"):
        stale = values(field.assign_coords(valid_time=field["time"][0].values + field["step"]), "tmax")
    assert stale == values(field, "tmax")


def test_the_files_of_wgrib2_with_one_tree_for_all(tmp_path, monkeypatch):
    field, trees = grid(warm, "K"), []
    for i, run in enumerate(RUNS):
        about = {"reference_time": run.timestamp(), "reference_time_type": 3}
        one = curvilinear(field).isel(time=i, drop=True).rename(step="time")
        one = one.assign_coords(time=("time", run + field["step"].to_index(), about))
        xr.Dataset({"TMP_2maboveground": one, "DPT_2maboveground": one - 5}).to_netcdf(tmp_path / f"{i}.nc")
    expected, tree = values(field, "tmax"), cells.KDTree
    monkeypatch.setattr(cells, "KDTree", lambda *a, **k: trees.append(1) or tree(*a, **k))
    assert values(sorted(tmp_path.iterdir()), "tmax") == expected and len(trees) == 1
