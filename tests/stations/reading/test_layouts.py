"""One small simulated network, written in the forms that weather services publish."""

import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gpytorch_st.stations import DataWarning, read

pytestmark = pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
IDS, LON, LAT = ["A1", "B2", "C3"], [8.25, 9.5, 10.125], [47.5, 50.75, 52.0]
DAYS = pd.date_range("2021-01-30", periods=4, unit="s")
VALUES = np.arange(12).reshape(4, 3) * 1.1 - 3
ROWS = pd.DataFrame(
    {
        "station": IDS * 4,
        "date": DAYS.repeat(3),
        "lon": LON * 4,
        "lat": LAT * 4,
        "tmax": VALUES.ravel().round(1),
    }
)
PLACES = ROWS[["station", "lon", "lat"]].head(3)
WIDE = ROWS.pivot(index="date", columns="station", values="tmax").rename_axis(columns=None)
ONE = ROWS[ROWS["station"] == "A1"]


def csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def load(content, tmp_path, name="table.csv", **options):
    (tmp_path / name).write_text(content, encoding="utf-8")
    return read(tmp_path / name, **options)


def check(rows, expected=ROWS, atol=1e-9):
    pd.testing.assert_frame_equal(
        rows[list(expected)], expected.reset_index(drop=True), check_dtype=False, atol=atol
    )


def line(name, values, delimiter=","):
    return delimiter.join([name, *map(str, values)]) + "\n"


HEAD, BODY = csv(WIDE, index=True).split("\n", 1)
COORDINATES = line("Latitude", LAT) + line("Longitude", LON)
FAHRENHEIT = ROWS.assign(tmax=ROWS["tmax"] * 1.8 + 32)
LONG = pd.concat(
    [FAHRENHEIT.assign(parameter="Max temperature", unit="°F"), ROWS.assign(parameter="wind", unit="m/s")]
)


@pytest.mark.parametrize(
    "content, options",
    [
        (f"Maximum temperature (°C)\n{COORDINATES}{HEAD}\n{BODY}", {}),
        (f"{HEAD}\n{COORDINATES}{BODY}", {"variable": "tmax"}),
        (csv(WIDE.rename_axis(None) * 1.8 + 32, index=True), {"variable": "tmax (F)", "stations": PLACES}),
        (
            csv(PLACES.join(WIDE.T.rename(columns=lambda d: f"{d:%Y-%m-%d}"), on="station")),
            {"variable": "tmax"},
        ),
        (csv(LONG.rename(columns={"tmax": "value"}).assign(flag=range(24))), {}),
        (csv(LONG.rename(columns={"tmax": "value", "parameter": "element"})), {}),
        (
            csv(
                ROWS.rename(
                    columns={"station": "Site Number", "date": "LOCAL_DATE", "tmax": "TempMaximum_degC"}
                )
            ),
            {},
        ),
        (csv(ROWS.assign(id=range(12)).rename(columns={"station": "wmo_id"})), {}),
        (
            csv(
                ROWS.assign(
                    lon=["8°15'00\"E", "9 30 0 E", "+10:07:30"] * 4, lat=["47°30′N", "N50°45'", "52°"] * 4
                )
            ),
            {},
        ),
        (csv(ROWS.rename(columns={"station": "Observation station", "date": "day"})), {}),
        (csv(ROWS.assign(year=2021, doy=ROWS["date"].dt.day_of_year).drop(columns="date")), {}),
        (csv(ROWS.assign(a=0, b=1).rename(columns={"a": "flag", "b": "flag"})), {}),
        ("24-28 TMAX : highest in 0.1 &#176;C\n" + csv(ROWS.assign(tmax=10 * ROWS["tmax"])), {}),
        (
            csv(
                ROWS.assign(year=2021, month=DAYS.month.repeat(3), day=DAYS.day.repeat(3), time="02:00").drop(
                    columns="date"
                )
            ),
            {},
        ),
    ],
    ids=range(14),
)
def test_other_shapes_and_headers_give_the_same_rows(content, options, tmp_path):
    check(load(content, tmp_path, **options))


def test_a_header_may_count_degrees_west():
    check(read(ROWS.rename(columns={"lon": "Longitude (°W)"})), ROWS.assign(lon=-ROWS["lon"]))


def test_a_month_in_each_row(tmp_path):
    months = ROWS.assign(year=2021, month=ROWS["date"].dt.month, day=ROWS["date"].dt.day)
    wide = months.pivot(index=["station", "lon", "lat", "year", "month"], columns="day", values="tmax")
    check(load(csv(wide.reindex(columns=range(1, 32)).reset_index()), tmp_path, "tmax.csv"))


@pytest.mark.parametrize(
    "title",
    [
        "Station,A1\nLatitude,47.5\nLongitude,8.25\n\n",
        "# Station ID: A1\n# Latitude: 47°30' N\n# Longitude: 8°15' E\n",
        "Site = A1\nLocation: Lat 47.5, Lon 8.25, 25m amsl\n",
        "latitude,longitude,elevation,timezone\n47.5,8.25,400,GMT\n\n",
    ],
)
def test_one_station_with_its_place_above_the_table(title, tmp_path):
    check(load(title + csv(ONE[["date", "tmax"]]), tmp_path, "A1.csv"), ONE)


def test_a_list_and_a_legend_above_the_table(tmp_path):
    title = "# STN   LON(east)   LAT(north)  ALT(m)  NAME\n"
    title += "".join(f"# {s}   {x}   {y}   2.50   Low Field\n" for s, x, y in PLACES.to_numpy())
    title += "# TX : Hoogste temperatuur / Maximum temperature (in 0.1 degrees Celsius)\n"
    title += "# RH : Daily precipitation amount (in 0.1 mm) (-1 for <0.05 mm)\n"
    title += "# RHX : Maximum hourly precipitation amount (in 0.1 mm)\n# FG : Wind speed (in 0.1 m/s)\n"
    columns = {"# STN": ROWS["station"], "YYYYMMDD": ROWS["date"].dt.strftime("%Y%m%d"), "RHX": 7, "FG": 35}
    text = title + csv(pd.DataFrame({**columns, "TX": (10 * ROWS["tmax"]).round(), "RH": [-1, 339, 0] * 4}))
    expected = ROWS.assign(prcp=[0, 33.9, 0] * 4, fg=3.5, elevation=2.5)
    check(load(text, tmp_path), expected)
    moved = PLACES.assign(lon=1.0)
    check(
        load(text, tmp_path, stations=moved, columns={"prcp": "RH"}),
        expected.assign(lon=1.0).drop(columns="elevation"),
    )


def test_a_legend_below_is_skipped_aloud_and_gives_units(tmp_path):
    legend = "\nLegend\nstation,Code of the site\ntmax,Highest temperature (°F)\n"
    legend += "M,Missing, or not yet checked, or lost, etc., etc.\n"
    with pytest.warns(DataWarning, match="skipped a legend or notes of 4 lines"):
        check(load(csv(FAHRENHEIT) + legend, tmp_path))


def test_a_described_column_keeps_its_name_and_gets_a_standard_twin():
    rows = read(
        ROWS.assign(**{"Total Rain (mm)": 1.0, "Total Precip (in)": ["T", "1", "2"] * 4, "Days with rain": 1})
    )
    assert_allclose(rows["prcp"], [0, 25.4, 50.8] * 4)
    assert_allclose(rows["total precip (in)"], [0, 1, 2] * 4)
    assert "prcp" not in read(ROWS.assign(**{"Days with rain": 1, "Rain total (hours)": 2}))


def test_an_id_for_each_row_is_not_the_station_even_on_one_day():
    table = ROWS.rename(columns={"station": "CLIMATE_IDENTIFIER", "lon": "x", "lat": "y"})
    table["ID"] = ROWS["station"] + ROWS["date"].dt.strftime(".%Y.%m.%d")
    for count in 3, 12:
        with pytest.warns(DataWarning, match="took x and y as longitude"):
            check(read(table.head(count)), ROWS.head(count))


def test_projected_coordinates_need_their_system(tmp_path):
    x, y = pyproj.Transformer.from_crs(4326, 25832, always_xy=True).transform(ROWS["lon"], ROWS["lat"])
    table = ROWS.drop(columns=["lon", "lat"]).assign(Easting=x, Northing=y)
    with pytest.raises(ValueError, match="projected.*crs="):
        read(table)
    check(read(table, crs="EPSG:25832"), atol=1e-7)
    check(read(table, crs=25832, columns={"lon": "Easting", "lat": "Northing"}), atol=1e-7)
    check(load("Coordinates in EPSG:25832\n" + csv(table), tmp_path), atol=1e-7)
    check(
        read(
            ROWS[["station", "date", "tmax"]],
            stations=table.head(3).drop(columns=["date", "tmax"]),
            crs=25832,
        ),
        atol=1e-7,
    )
    assert_allclose(read(table, stations=PLACES)["easting"], x)


def test_a_workbook_and_an_archive_with_several_tables(tmp_path):
    observations = ROWS.drop(columns=["lon", "lat"])
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Simulated"]}).to_excel(book, sheet_name="About", index=False)
        observations.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        PLACES.to_excel(book, sheet_name="Stations", index=False)
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, text in {"About": "Simulated", "a.csv": csv(observations), "b.csv": csv(PLACES)}.items():
            archive.writestr(name, text)
    for name in "book.xlsx", "all.zip":
        with pytest.warns(DataWarning, match="About: skipped"):
            check(read(tmp_path / name))


def netcdf(layout):
    kelvin = {"units": "K", "standard_name": "air_temperature", "cell_methods": "time: maximum"}
    places = {
        "code": ("site", np.array(IDS, "S"), {"cf_role": "timeseries_id"}),
        "east": ("site", np.float32(LON), {"standard_name": "longitude"}),
        "north": ("site", np.float32(LAT), {"standard_name": "latitude"}),
    }
    values, times = VALUES.T + 273.15, np.tile(DAYS, (3, 1))
    if layout == "orthogonal":
        return xr.Dataset({"ta": (("site", "time"), values, kelvin), **places}, {"time": DAYS})
    if layout == "incomplete":
        return xr.Dataset(
            {"ta": (("site", "obs"), values, kelvin), "time": (("site", "obs"), times), **places}
        )
    link = {
        "contiguous": ("site", [4, 4, 4], {"sample_dimension": "obs"}),
        "indexed": ("obs", np.arange(3).repeat(4), {"instance_dimension": "site"}),
    }[layout]
    return xr.Dataset(
        {"ta": ("obs", values.ravel(), kelvin), "time": ("obs", times.ravel()), "link": link, **places}
    )


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_station_netcdf(layout, tmp_path):
    netcdf(layout).to_netcdf(tmp_path / "stations.nc")
    check(read(tmp_path / "stations.nc"))
    check(read(netcdf(layout)))


def test_netcdf_of_one_station_with_a_flux_and_of_a_grid():
    single = (
        netcdf("orthogonal").isel(site=0).assign(pr=("time", np.full(4, 1 / 8640), {"units": "kg m-2 s-1"}))
    )
    check(read(single), ONE.assign(prcp=10.0))
    with pytest.raises(ValueError, match="a grid, not stations"):
        read(
            xr.DataArray(np.zeros((4, 3, 3)), {"time": DAYS, "lat": LAT, "lon": LON}).to_dataset(name="tmax")
        )


@pytest.mark.parametrize("form", ["stamps", "text", "compact", "column", "long"])
def test_hourly_rows_are_named_and_become_days(form):
    hour = np.arange(24).repeat(12)
    rows = pd.concat([ROWS] * 24, ignore_index=True).rename(columns={"tmax": "temp"})
    rows = rows.assign(
        temp=rows["temp"] - abs(hour - 14), rain=0.5, wind=1.0 * hour, wind_dir=350.0 - 340 * (hour % 2)
    )
    stamps = rows["date"] + pd.to_timedelta(hour, "h")
    rows = {
        "text": rows.assign(date=stamps.dt.strftime("%Y-%m-%d %I:%M %p")),
        "compact": rows.assign(date=stamps.dt.strftime("%Y%m%d%H")),
        "column": rows.assign(hour=hour + 1),
        "long": rows.assign(date=stamps).melt(["station", "date", "lon", "lat"]),
    }.get(form, rows.assign(date=stamps))
    with pytest.raises(ValueError, match="hourly.*to_daily=True"):
        read(rows)
    days = read(rows, to_daily={"wind": "max"})
    check(days, ROWS.assign(tmin=ROWS["tmax"] - 14, prcp=12.0, wind=23.0))
    assert_allclose(np.cos(np.radians(days["wind_dir"])), 1)
    if form != "long":
        with pytest.warns(DataWarning, match="1 day of prcp"):
            first = read(rows[1:], to_daily=True).iloc[0]
        assert np.isnan(first["prcp"]) and first["tmax"] == -3 and first["wind"] == 12


def test_nines_are_codes_only_far_from_the_other_values():
    rows = read(ROWS.assign(pressure=[999.9, 1003, 1012] * 4, humidity=[99, 40, 45] * 4))
    assert rows[["pressure", "humidity"]].notna().all(axis=None)
    with pytest.warns(DataWarning, match="4 sentinel values of wind"):
        assert read(ROWS.assign(wind=[999.9, 3, 12] * 4))["wind"].max() == 12


def test_many_columns_raise_no_warning(tmp_path):
    extra = pd.DataFrame(np.ones((12, 150))).add_prefix("v")
    assert load(csv(ROWS.join(extra)), tmp_path).shape == (12, 155)


def test_noaas_list_has_ids_in_lower_case(tmp_path):
    ids = ["USC00990001", "US10zzzz001", "US10zzz_001"]
    lines = (f"{s} {y:8.4f} {x:9.4f} {250:6.1f} ZZ MOCKTON\n" for s, x, y in zip(ids, LON, LAT, strict=True))
    (tmp_path / "list.txt").write_text("".join(lines))
    expected = ROWS.assign(station=ids * 4).sort_values(["date", "station"])
    check(read(expected[["station", "date", "tmax"]], stations=tmp_path / "list.txt"), expected)
