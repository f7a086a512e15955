"""Cut, reordered and corrupted files end in a right result or in an error that this package worded."""

import bz2
import csv
import gzip
import io
import lzma
import random
import zipfile

import pandas as pd
import pytest

from gpytorch_st.stations import read
from tests.stations.reading.ghcn_files import FORMS, expected, export, station_list

pytestmark = [
    pytest.mark.filterwarnings("ignore::gpytorch_st.stations.DataWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
EXPECTED = expected()
ONLINE = "STATION NAME LATITUDE LONGITUDE ELEVATION DATE"
TEXTS = FORMS | {
    "online": export(ONLINE, lambda _, v: v / 10),
    # A number cut short in a line's last cell cannot be told from a shorter one.
    "tidy": EXPECTED.assign(note="x").to_csv(index=False),
    "list": station_list(),
}
HEADERLESS = ("dly", "by_year", "list")
TRIALS = 3


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("table.csv"), data, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def gzipped(data):
    return gzip.compress(data, mtime=0)


@pytest.fixture
def attempt(tmp_path):
    """Gives the rows, or `None` after an error of ours."""
    (tmp_path / "list").write_text(TEXTS["list"])
    (tmp_path / "by_year").write_text(TEXTS["by_year"])

    def attempt(form, data):
        (file := tmp_path / "file").write_bytes(data)
        rows, listed = (tmp_path / "by_year", file) if form == "list" else (file, tmp_path / "list")
        try:
            return read(rows, stations=listed, units="metric" if form == "online" else None)
        except ValueError as error:
            last = error.__traceback__
            while last.tb_next:
                last = last.tb_next
            ours = last.tb_frame.f_globals["__name__"].startswith("gpytorch_st")
            if not (ours and str(error).endswith(".")):
                raise
            return None

    return attempt


def check(rows):
    pd.testing.assert_frame_equal(rows[list(EXPECTED)], EXPECTED, rtol=0, atol=1e-9)


def wrong(rows):
    """Which of the values that were read are not the true ones."""
    rows = rows.set_index(["station", "date"]).filter(list(EXPECTED))
    truth = EXPECTED.set_index(["station", "date"]).reindex(rows.index)[list(rows)]
    return (rows - truth.fillna(1e9)).abs() > 1e-9


def flipped(data, rng):
    data = bytearray(data)
    data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    return bytes(data)


@pytest.mark.parametrize("form", TEXTS)
def test_order_of_lines_does_not_matter(attempt, form):
    lines, header = TEXTS[form].splitlines(keepends=True), form not in HEADERLESS
    rows = lines[header:] + lines[-3:]
    random.Random(0).shuffle(rows)
    check(attempt(form, gzipped("".join(lines[:header] + rows).encode())))


@pytest.mark.parametrize("form", [form for form in TEXTS if form not in HEADERLESS])
def test_order_of_named_columns_does_not_matter(attempt, form):
    rng, rows = random.Random(form), list(csv.reader(io.StringIO(TEXTS[form])))
    for _ in range(TRIALS // 2):
        order = rng.sample(range(len(rows[0])), len(rows[0]))
        csv.writer(text := io.StringIO()).writerows([row[i] for i in order] for row in rows)
        check(attempt(form, text.getvalue().encode()))


@pytest.mark.parametrize("form", TEXTS)
def test_a_cut_file_gives_no_wrong_value(attempt, form):
    rng = random.Random(form)
    for _ in range(TRIALS):
        data = TEXTS[form].encode(rng.choice(["utf-8", "utf-8", "utf-16"]))
        if (rows := attempt(form, cut := data[: rng.randrange(len(data))])) is not None:
            assert not wrong(rows).any(axis=None), cut


@pytest.mark.parametrize("form", TEXTS)
def test_a_corrupted_byte_spoils_at_most_its_line(attempt, form):
    rng = random.Random(form)
    for _ in range(TRIALS):
        data = bytearray(TEXTS[form].encode())
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(2)] = rng.choice([b"", *(bytes([b]) for b in b'\0\n\r",; -.9x\xff')])
        if (rows := attempt(form, bytes(data))) is not None:
            spoilt = wrong(rows).filter(["tmax", "prcp"]).any(axis=1)
            assert spoilt.sum() <= (3 if form == "dly" else 1), data


@pytest.mark.parametrize(
    "form, pack",
    [*((form, gzipped) for form in TEXTS), ("tidy", bz2.compress), ("tidy", lzma.compress), ("tidy", zipped)],
)
def test_a_damaged_archive_is_refused_or_read_right(attempt, form, pack):
    rng, data = random.Random(4), pack(TEXTS[form].encode())
    for _ in range(3 * TRIALS):
        at = rng.randrange(1, len(data))
        assert attempt(form, data[:at]) is None
        for damaged in flipped(data, rng), data[:at] + data[at:][::-1]:
            if (rows := attempt(form, damaged)) is not None:
                check(rows)


def test_a_damaged_parquet_file_is_refused_or_read_right(attempt):
    # Without checksums, no reader can see a changed value.
    rng, data = random.Random(5), EXPECTED.to_parquet(write_page_checksum=True)
    check(attempt("tidy", data))
    for _ in range(4 * TRIALS):
        assert attempt("tidy", data[: rng.randrange(len(data))]) is None
        if (rows := attempt("tidy", flipped(data, rng))) is not None:
            assert not wrong(rows).any(axis=None)
