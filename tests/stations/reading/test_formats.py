"""One table, saved in many ways, reads as the same values."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations import DataWarning, read

pytestmark = pytest.mark.filterwarnings("error::gpytorch_st.stations.DataWarning")

TEXT = """station,date,lon,lat,tmax,prcp
007,2020-01-12,-81.375,39.5,-1.5,0.0
Genève,2020-01-12,6.125,46.25,3.25,
007,2020-01-13,-81.375,39.5,2.0,12.5
"""
EXPECTED = pd.DataFrame(
    {
        "station": ["007", "Genève", "007"],
        "date": np.array(["2020-01-12", "2020-01-12", "2020-01-13"], dtype="datetime64[s]"),
        "lon": [-81.375, 6.125, -81.375],
        "lat": [39.5, 46.25, 39.5],
        "tmax": [-1.5, 3.25, 2.0],
        "prcp": [0.0, np.nan, 12.5],
    }
)
HEADER, BODY = TEXT.split("\n", 1)


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, TEXT)
    return buffer.getvalue()


def with_dates(spelling):
    return TEXT.replace("2020-01-12", spelling.format(12)).replace("2020-01-13", spelling.format(13))


SAME = {
    "plain": TEXT,
    "tabs": TEXT.replace(",", "\t"),
    "pipes": TEXT.replace(",", "|"),
    "aligned": TEXT.replace(",\n", ",NA\n").replace(",", "   "),
    "semicolons": TEXT.replace(",", ";").replace(".", ","),
    "padded": TEXT.replace(",", " , "),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "title": "Daily values by station date lon lat\nexported, with care\n\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n\n,,,,,\n"),
    "repeated header": TEXT + TEXT,
    "trailing delimiter": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "other headers": "Station ID,DATE,Long,Latitude (°N),TMAX [°C],precip_mm\n" + BODY,
    "second header": HEADER + "\n,,deg,deg,°C,mm\n" + BODY,
    "index column": "," + HEADER + "\n" + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.splitlines())),
    "0 to 360": TEXT.replace("-81.375", "278.625"),
    "hemispheres": TEXT.replace("-81.375", "81.375°W").replace("39.5", "39.5 N"),
    "typographic minus": TEXT.replace(",-", ",−"),
    "trace": TEXT.replace("0.0\n", "T\n"),
    "guarded id": TEXT.replace("007", '="007"'),
    "date parts": with_dates("2020,1,{}").replace("date", "Year,Month,Day"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped("table.csv"),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving(load, name):
    pd.testing.assert_frame_equal(load(SAME[name]), EXPECTED)


@pytest.mark.parametrize(
    "spelling",
    ["2020/1/{}", "202001{}", "{}.01.2020", "{}/1/2020", "1/{}/2020", "{}-Jan-2020", '"January {}th, 2020"']
    + ["2020-01-{}T23:30:00-06:00", "1/{}/2020 12:00:00 AM", "2020年1月{}日"],
)
def test_date_spellings(load, spelling):
    pd.testing.assert_frame_equal(load(with_dates(spelling)), EXPECTED)


@pytest.mark.parametrize("spelling", ["{}/01/20", "1/{}/20", "{}-Jan-20", "20-01-{}"])
def test_two_digit_years_are_reported(load, spelling):
    with pytest.warns(DataWarning, match="read as 2020-01-12"):
        pd.testing.assert_frame_equal(load(with_dates(spelling)), EXPECTED)


def test_ambiguous_dates_name_formats_that_work(load):
    text = "station,date,lon,lat,tmax\nA,03/04/2020,1,2,3\n"
    with pytest.raises(ValueError, match='line 2.*date_format="%d/%m/%Y".*date_format="%m/%d/%Y"'):
        load(text)
    assert load(text, date_format="%d/%m/%Y")["date"][0] == pd.Timestamp(2020, 4, 3)
    assert load(text, date_format="%m/%d/%Y")["date"][0] == pd.Timestamp(2020, 3, 4)


def test_spreadsheet_day_numbers(load):
    text = TEXT.replace("2020-01-12", "43842").replace("2020-01-13", "43843")
    with pytest.raises(ValueError, match='date_format="excel"'):
        load(text)
    pd.testing.assert_frame_equal(load(text, date_format="excel"), EXPECTED)


@pytest.mark.parametrize(
    "encoding, name",
    [
        ("cp1252", "Genève"),
        ("cp1251", "Санкт-Петербург Пулково"),
        ("cp1251", "Сома Велари"),
        ("cp1251", "Гимо Бидеде"),
        ("cp949", "서울 부산 대관령"),
        ("gbk", "北京 上海 乌鲁木齐"),
        ("big5", "臺北 高雄 花蓮"),
    ],
)
def test_legacy_encodings_are_guessed_aloud(load, encoding, name):
    data = TEXT.replace("Genève", name).encode(encoding)
    with pytest.warns(DataWarning, match="not UTF-8"):
        assert load(data)["station"][1] == name
    assert load(data, encoding=encoding)["station"][1] == name


def test_thousands_follow_the_decimal_mark_of_the_file(load):
    assert load("station;date;lon;lat;elevation\nA;2020-01-01;8,5;47,1;1.408\n")["elevation"][0] == 1408
    assert load('station,date,lon,lat,elevation\nA,2020-01-01,8.5,47.1,"1,408"\n')["elevation"][0] == 1408
    undecided = "station;date;lon;lat;flow\nA;2020-01-01;8;47;1,408\n"
    with pytest.raises(ValueError, match="decimals or thousands"):
        load(undecided)
    assert load(undecided, decimal=",")["flow"][0] == 1.408
    assert load(undecided, decimal=".")["flow"][0] == 1408


def test_own_headers_and_further_columns(load):
    text = "Messstelle,name,date,lon,lat,TX,Zone,tmax_flag\nNA,Airport,2020-01-01,8,47,3,Cfb,1\n"
    row = load(text, columns={"station": "Messstelle", "tmax": "TX"}).iloc[0]
    assert row.drop(["date", "lon", "lat"]).to_dict() == {
        "station": "NA",
        "name": "Airport",
        "tmax": 3,
        "zone": "Cfb",
        "tmax_flag": 1,
    }
    with pytest.raises(ValueError, match="no table has that header"):
        load(text, columns={"station": "Mesststelle"})


def test_parquet_and_frames(tmp_path):
    read(EXPECTED).to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(read(tmp_path / "table.parquet"), EXPECTED)
    zoned = EXPECTED.assign(date=(EXPECTED["date"] + pd.Timedelta(hours=1)).dt.tz_localize("+09:00"))
    objects = EXPECTED.assign(date=[datetime.date(2020, 1, day) for day in (12, 12, 13)])
    for frame in (EXPECTED.set_index(["station", "date"]), EXPECTED.convert_dtypes(), zoned, objects):
        before = frame.copy()
        pd.testing.assert_frame_equal(read(frame), EXPECTED)
        pd.testing.assert_frame_equal(frame, before)
    assert read(EXPECTED.assign(station=[7.0, 8.0, 7.0]))["station"].tolist() == ["7", "8", "7"]


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (TEXT.replace("lon", "easting"), 'no column for lon.*columns={"lon"'),
        (TEXT.replace("prcp", "TMAX"), "2 columns for tmax"),
        (TEXT.replace("3.25,", "3,25,1"), "line 3 has 7 cells"),
        (TEXT.replace("3.25", "warm"), "line 3: tmax 'warm' is not a number"),
        (TEXT.replace("Genève", '"Genève'), "line 3: a quote is not closed"),
        (TEXT.replace("2020-01-13", "2020-02-30"), "line 4: '2020-02-30' is not a calendar day"),
        (with_dates("2020-01"), "not a calendar day"),
        (TEXT.replace("2020-01-12", "13/01/2020").replace("2020-01-13", "01/14/2020"), "like the other"),
        (TEXT.replace("007", "Zürich").encode() + b"\xe9", "line 5: the file is UTF-8 but for"),
        (gzip.compress(TEXT.encode())[:-9], "cut off"),
        (b"PAR1 and no more", "damaged or cut off"),
        (zipped("[Content_Types].xml", "sheet.xml"), "damaged or cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_malformed_files(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_wrong_sources(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(FileNotFoundError, match="holds no tables"):
        read(tmp_path)
    with pytest.raises(ValueError, match="no files"):
        read(tmp_path.glob("*.csv"))


def test_footnotes_and_short_rows_are_reported(load):
    with pytest.warns(DataWarning, match="1 row without a station or a date .first at line 5"):
        pd.testing.assert_frame_equal(load(TEXT + "Source: simulated\n"), EXPECTED)
    with pytest.warns(DataWarning, match="1 row shorter than the header .first at line 3"):
        pd.testing.assert_frame_equal(load(TEXT.replace("3.25,", "3.25")), EXPECTED)


def test_noaa_file_equals_what_pandas_reads(data_dir):
    path = data_dir / "noaa_central_us_1990_1993.csv.gz"
    expected = pd.read_csv(path, dtype={"station": str}, parse_dates=["date"])
    expected = expected.sort_values(["date", "station"], ignore_index=True)
    pd.testing.assert_frame_equal(read(path), expected.astype({"date": "datetime64[s]"}))
