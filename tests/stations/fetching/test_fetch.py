import gzip
import http.server
import os
import threading

import pandas as pd
import pytest

from gpytorch_st.cli import main
from gpytorch_st.stations import DataWarning, fetch, read
from gpytorch_st.stations.fetching import archive
from tests.stations.reading.ghcn_files import PLACES, by_year, expected, station_list

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch_st.stations.DataWarning")
PACIFIC, PERIOD = (170, -30, -170, 0), ("2020-02-28", "2020-03-01")
FIJI = "/by_station/FJ000091650.csv.gz"
EXPECTED = expected().query("lat < 0 and '2020-02-28' <= date <= '2020-03-01'").reset_index(drop=True)


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        content = self.server.files.get(self.path)
        fault = self.server.faults.pop() if self.path == FIJI and self.server.faults else None
        if content is None or isinstance(fault, int):
            return self.send_error(fault or 404)
        content = {"page": b"<html>Maintenance</html>\n", "half": content[:-20]}.get(fault, content)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content) + 9 * (fault == "broken")))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(archive, "_FIRST_PAUSE_SECONDS", 0.001)
    inventory = "".join(f"{s} {lat:8.4f} {lon:9.4f} TMAX 2019 2021\n" for s, (lon, lat, _) in PLACES.items())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {
            "/ghcnd-stations.txt": station_list().encode(),
            "/ghcnd-inventory.txt": inventory.encode(),
        }
        for station in PLACES:
            lines = [line for line in by_year().splitlines(keepends=True) if line.startswith(station)]
            server.files[f"/by_station/{station}.csv.gz"] = gzip.compress("".join(lines).encode())
        server.requests, server.faults = [], []
        server.options = {"base_url": f"http://127.0.0.1:{server.server_port}", "cache": tmp_path / "cache"}
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def check(rows):
    pd.testing.assert_frame_equal(rows[list(EXPECTED)], EXPECTED)


def test_across_the_date_line_and_from_the_cache(server, capsys):
    check(fetch(PACIFIC, *PERIOD, **server.options))
    assert "Stations: 100%" in capsys.readouterr().err
    check(fetch((170, -30, 190, 0), *PERIOD, **server.options))
    assert len(server.requests) == 4
    fetch(PACIFIC, *PERIOD, refresh=True, **server.options)
    assert len(server.requests) == 8


def test_a_copy_older_than_the_period_is_replaced(server):
    fetch(PACIFIC, *PERIOD, **server.options)
    os.utime(next(server.options["cache"].rglob("FJ*")), (1.5e9, 1.5e9))
    fetch(PACIFIC, *PERIOD, **server.options)
    assert server.requests[4:] == [FIJI]


@pytest.mark.parametrize("bbox, found", [((-180, -90, 180, 90), 3), ((-86.25, 32.5, -86.25, 32.5), 1)])
def test_regions_and_elements(server, bbox, found):
    rows = fetch(bbox, *PERIOD, elements="TMAX", **server.options)
    assert rows["station"].nunique() == found
    assert list(rows) == ["station", "date", "lon", "lat", "tmax", "elevation"]


def test_failures_are_retried(server):
    server.faults = [503, "broken", "half", "page"]
    check(fetch(PACIFIC, *PERIOD, **server.options))
    assert server.requests.count(FIJI) == 5


@pytest.mark.parametrize("fault", [500, "broken", "half", "page"])
def test_a_failure_leaves_no_part_and_the_next_call_resumes(server, fault):
    server.faults = [fault] * 2
    with pytest.raises(ConnectionError, match="FJ000091650.*2 attempts"):
        fetch(PACIFIC, *PERIOD, retries=1, **server.options)
    for path in server.options["cache"].rglob("*.*"):
        assert path.read_bytes() in server.files.values()
    check(fetch(PACIFIC, *PERIOD, **server.options))
    assert server.requests.count("/ghcnd-stations.txt") == 1


def test_a_station_without_a_file_is_reported(server):
    del server.files[FIJI]
    with pytest.warns(DataWarning, match="1 station without a file: 'FJ000091650'"):
        assert set(fetch(PACIFIC, *PERIOD, **server.options)["station"]) == {"TN000091788"}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"bbox": (0, 50, 10, 40)}, "no region"),
        ({"bbox": (1, 2, 3)}, "four numbers"),
        ({"start": "03/04/2020"}, "start must be a day"),
        ({"start": "2021-01-01"}, "after end"),
        ({"elements": ["wind"]}, "elements must be"),
        ({"base_url": "nowhere"}, "must start with http"),
        ({"start": "1990-01-01", "end": "1990-12-31"}, "2 stations, and none with"),
        ({"max_stations": 1}, "--max-stations 2"),
    ],
)
def test_refusals_download_no_station(server, change, message):
    with pytest.raises(ValueError, match=message):
        fetch(**{"bbox": PACIFIC, "start": PERIOD[0], "end": PERIOD[1], **server.options, **change})
    assert FIJI not in server.requests


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_command(server, tmp_path, capsys, name):
    out = tmp_path / name
    command = ["fetch", "--bbox", *map(str, PACIFIC), "--start", PERIOD[0], "--end", PERIOD[1], "--quiet"]
    command += ["--out", str(out), "--cache", str(tmp_path), "--base-url", server.options["base_url"]]
    assert main(command) == 0
    assert "Kept 6 rows" in capsys.readouterr().err
    server.faults = [403]
    assert main([*command, "--refresh"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("gpytorch-st: error:") and "HTTP 403" in line
    check(read(out, units="imperial"))
