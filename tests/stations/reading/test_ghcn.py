import gzip
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations import DataWarning, read
from gpytorch_st.stations.reading import read_places
from tests.stations.reading.ghcn_files import ACCESS, FORMS, PLACES, expected, export, station_list

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_st.stations.DataWarning")
EXPECTED = expected()


def check(rows):
    pd.testing.assert_frame_equal(rows[list(EXPECTED)], EXPECTED, rtol=0, atol=1e-9)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "list").write_text(station_list())

    def load(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / "file", **{"stations": tmp_path / "list", **options})

    return load


@pytest.mark.parametrize("form", FORMS)
def test_each_form_by_its_content(load, form):
    text = FORMS[form]
    with pytest.warns(DataWarning, match="dropped 1 value that failed"):
        check(rows := load(text))
    assert "dropped 1 value flagged as missing" in rows.attrs["report"]
    assert not {"mdpr", "wt01", "prcp_attributes"} & set(rows)
    check(load(gzip.compress(text.encode())))
    check(load(("Daily data\n\n" + text.rstrip() + "\n\n").replace("\n", "\r\n").encode("utf-16")))
    assert load(text, presumed_zeros="keep")["prcp"].count() == EXPECTED["prcp"].count() + 1


@pytest.mark.parametrize("form", ["dly", "by_year", "aws", "access", "legacy"])
def test_units_meant_for_another_file_leave_native_ones_alone(load, form):
    check(load(FORMS[form], units="imperial"))


def test_climate_data_online_needs_its_units(load):
    keys = "STATION NAME LATITUDE LONGITUDE ELEVATION DATE"
    imperial = export(keys, lambda element, v: v / 254 if element == "PRCP" else v * 0.18 + 32)
    metric = export(keys, lambda _, v: v / 10)
    for text, units in ((imperial, "imperial"), (metric, "metric")):
        with pytest.raises(ValueError, match="do not say which.*--units"):
            load(text)
        check(load(text, units=units))


def test_legacy_flag_columns(load):
    flags = "Measurement Flag,Quality Flag,Source Flag,Time of Observation"
    rows = load(
        f"STATION,STATION_NAME,DATE,PRCP,{flags},TMAX,{flags}\n"
        "GHCND:USC00010001,A,20200101,41, ,X,0,0700,250, , ,0,0700\n"
        "GHCND:USC00010001,A,20200102,3, , ,0,0700,-9999, , ,0,9999\n"
    )
    np.testing.assert_array_equal(rows[["prcp", "tmax"]], [[np.nan, 25], [0.3, np.nan]])


def test_folders_patterns_and_mixed_forms(tmp_path):
    (tmp_path / "more").mkdir()
    for form, text in FORMS.items():
        (tmp_path / "more" / f"{form}.csv").write_text(text)
    (tmp_path / "ghcnd-stations.txt").write_text(station_list())
    (tmp_path / "readme.txt").write_text("Simulated.\n")
    check(rows := read(tmp_path))
    assert "readme.txt: skipped" in rows.attrs["report"]
    assert "and 6 others: dropped 7 values that failed" in rows.attrs["report"]
    check(read([tmp_path / "**" / "[bd]*.csv", tmp_path / "ghcnd-stations.txt"]))
    # The access file places the other file's rows.
    check(read([tmp_path / "more/dly.csv", tmp_path / "more/access.csv"]))


def test_own_list_brings_covariates(load):
    listed = pd.DataFrame(
        {"ID": list(PLACES)[:2], "Lon": [1, 2], "Lat": 3, "Elev (ft)": 100, "zone": ["Af", "Am"]}
    )
    with pytest.warns(DataWarning, match="5 rows of stations without coordinates: 'USC00010001'"):
        rows = load(FORMS["dly"], stations=listed)
    assert rows.loc[1, ["lon", "elevation", "zone"]].tolist() == [2, 30.48, "Am"]
    assert read_places(listed).loc[1].tolist() == ["TN000091788", 2, 3, 30.48, "Am"]
    with pytest.warns(DataWarning, match="rows and list give different positions"):
        assert load(FORMS["access"], stations=listed).loc[0, "lon"] == 177.05
    with pytest.raises(ValueError, match="more than once, with different lon.*conflicts="):
        load(FORMS["dly"], stations=[listed, listed.assign(Lon=9)])


def test_records_in_a_frame_and_dates_formatted_as_numbers(load, tmp_path):
    check(read(pd.read_csv(io.StringIO(FORMS["aws"])), stations=tmp_path / "list"))
    check(load(FORMS["by_year"].replace("20200301", '"20,200,301"').replace("20200302", "2.0200302E+07")))


@pytest.mark.parametrize(
    "text, options, message",
    [
        (FORMS["dly"], {"stations": None}, "has no coordinates.*--stations"),
        (station_list(), {}, "No observations"),
        (FORMS["dly"][:-40], {}, "line 14 is not an id.*cut off"),
        (FORMS["dly"].replace("-9999", "-9x99", 1), {}, "line 1 has '-9x99   ' for day 1"),
        (FORMS["dly"].replace("-9999   \n", "   12   \n", 1), {}, "day 31 of 2020-02"),
        (FORMS["by_year"] + "USC00010001,20200302,TMAX,400,,,E,\n", {}, "conflicting rows.*tmax"),
        (FORMS["by_year"] + "USC00010001,20200303,TMAX,4.5,,,E,\n", {}, "line 33: 4.5 is not a whole"),
        ("USC00010001,20200303,TMAX,45\n", {}, "lack NOAA's flags.*--units"),
        (export(ACCESS, lambda _, v: v, dates="%Y-%m"), {}, "monthly or yearly summaries"),
        (FORMS["access"].replace("32.5", "92.5"), {}, "no place on Earth"),
        (station_list().replace(" 32.5000", " 92.5000"), {}, "line 3.*no place on Earth"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(load, text, options, message):
    with pytest.raises(ValueError, match=message):
        load(text, **options)


def test_sentinels_in_records_are_dropped_aloud(load):
    with pytest.warns(DataWarning, match="1 sentinel value of tmax .-9999; first at line 33"):
        check(load(FORMS["by_year"] + "USC00010001,20200303,TMAX,-9999,,,E,\n"))


@pytest.mark.parametrize(
    "spell",
    [lambda _, v: f"{v / 10:g}", lambda _, v: f"{Decimal(v).scaleb(-1):E}", lambda _, v: f"{v / 10:.6e}"],
    ids=["zeros dropped", "exponents", "padded exponents"],
)
def test_a_service_file_saved_again_is_still_metric(load, spell):
    with pytest.warns(DataWarning, match="took °C and mm"):
        check(load(export("STATION DATE", spell)))


def test_a_service_file_of_rain_alone_shows_its_unit_only_by_its_digits(load):
    text = "STATION,DATE,PRCP\nUSC00010001,2020-01-13,{}\nUSC00010001,2020-01-14,{}\n"
    assert load(text.format("1.06E+01", "0E-01"))["prcp"].tolist() == [10.6, 0]
    for inches in ("0.40", "0.00"), ("0.4", "0"), ("4.0E-01", "0E-02"):
        with pytest.raises(ValueError, match="do not say which"):
            load(text.format(*inches))


def test_a_service_file_in_fahrenheit_needs_its_units(load):
    text = "STATION,DATE,PRCP,TMAX\nUSC00010001,2020-01-13,0.5,41\nUSC00010001,2020-01-14,0,32\n"
    with pytest.raises(ValueError, match="do not say which"):
        load(text)
    np.testing.assert_allclose(load(text, units="imperial")[["prcp", "tmax"]], [[12.7, 5], [0, 0]])


def test_station_names_keep_one_column_however_the_header_is_spelt(load):
    rows = load(FORMS["legacy"].replace("STATION_NAME", "Station Name"))
    assert set(rows["station_name"]) == {"SOME PLACE, XX"}


def test_samples(data_dir):
    ids = ["USC00411885", "ITE00100554", "GM000010962", "EZE00100082", "USW00025333", "USW00024233"]
    folder, listed = data_dir / "ghcn", pd.DataFrame({"station": ids, "lon": 1.0, "lat": 2.0})
    with pytest.raises(ValueError, match="cdo_fahrenheit.csv: the unit of .*--units"):
        read(folder, stations=listed)
    rows = read(folder, stations=listed, units="imperial").set_index(["station", "date"])
    assert rows.loc[("USC00411885", "1912-01-26"), ["tmax", "tmin", "tobs"]].tolist() == [22.2, 14.4, 15.6]
    assert rows.loc[("USW00024233", "2014-01-02"), ["tmax", "tmin", "prcp"]].tolist() == [10.6, 6.1, 4.1]
    assert rows.loc[("USW00025333", "2021-07-01"), "tmax"] == pytest.approx((61 - 32) / 1.8)
    assert rows.loc["USC00411885", "prcp"].count() == 0
    records = pd.read_csv(folder / "by_year_1800.csv", header=None, parse_dates=[1])
    for station, day, element, value, _, flag, *_ in records.to_numpy()[::7]:
        found = rows[element.lower()].get((station, day), np.nan)
        assert np.isnan(found) if flag == "I" else found == value / 10
    assert rows.loc[ids[1:4], ["tmax", "tmin", "prcp"]].count().tolist() == [724, 725, 365]
    assert read_places(folder / "ghcnd-stations.txt").loc[3].tolist() == [
        "USC00040006",
        -122.4333,
        39.0333,
        601.1,
    ]
