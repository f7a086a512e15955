import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from matplotlib.image import imread
from numpy.testing import assert_allclose

from gpytorch_st._files import replacing
from gpytorch_st.cli import main
from gpytorch_st.stations import Forecaster
from gpytorch_st.stations.simulated import simulated_network

ROWS = simulated_network(5, 30)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.to_csv("obs.csv", index=False)


def test_forecast_equals_the_python_interface(capsys):
    foreign = ROWS.assign(tmax=ROWS["tmax"] * 1.8 + 32).rename(columns={"station": "Ort"})
    for i, part in enumerate([foreign[:20], foreign[20:]]):
        part.to_csv(f"part{i}.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    options = "--columns station=Ort --units tmax=F --date-format %d/%m/%Y"
    assert main(f"forecast part*.csv --target tmax --horizon 2 --out f.csv {options}".split()) == 0
    written, expected = pd.read_csv("f.csv", parse_dates=["date"]), Forecaster("tmax").fit(ROWS).forecast(2)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, atol=0.01)
    assert "converted tmax from F to C" in capsys.readouterr().err


def test_forecast_at_places():
    Path("places.csv").write_text("name,lat,lon\nFarm,40,-95\n")
    assert main(["forecast", "obs.csv", "--target", "tmax", "--at", "places.csv", "--crs", "EPSG:5070"]) == 0
    assert pd.read_csv("forecast.csv")["station"].tolist() == ["Farm"] * 5


def test_a_saved_model_is_updated_and_forecasts_a_grid():
    rows = ROWS.replace({"station": {"SIM0001": "=1+1", "SIM0002": "<b>"}})
    rows[rows["date"] < "2021-01-30"].to_csv("old.csv", index=False)
    rows[rows["date"] == "2021-01-30"].to_csv("new.csv", index=False)
    fit = "--num-neighbors 5 --covariates none --quantiles 0.1 --thresholds=-1,5"
    assert main(f"forecast old.csv --target tmax --save m {fit}".split()) == 0
    written = pd.read_csv("forecast.csv")
    assert list(written)[5:] == ["q10", "p_above_-1", "p_above_5"]
    assert {"'=1+1", "<b>"} < set(written["station"])
    assert main(["forecast", "new.csv", "--load", "m", "--save", "m", "--out", "stations.nc"]) == 0
    assert str(xr.load_dataset("stations.nc").sel(station="=1+1")["date"][0].values)[:10] == "2021-01-31"
    assert main(["forecast", "--load", "m", "--horizon", "2", "--grid", "-96", "39", "-95", "41", "0.5"]) == 0
    expected = Forecaster.load("m").forecast_grid(2, [-96, -95.5, -95], [39, 39.5, 40, 40.5, 41])
    xr.testing.assert_equal(xr.load_dataset("forecast.nc"), expected)


def test_rain():
    ROWS.assign(prcp=(ROWS["tmax"] - ROWS["tmax"].median()).clip(lower=0)).to_csv("obs.csv", index=False)
    assert main(["forecast", "obs.csv", "--target", "prcp", "--horizon", "30", "--num-neighbors", "3"]) == 0
    written = pd.read_csv("forecast.csv").query("lead == 30")
    assert 0.35 < written["p_wet"].mean() < 0.65 and (written["q05"] >= 0).all()


@pytest.mark.parametrize(
    "command, message",
    [
        ("forecast absent.csv --target tmax", "absent.csv does not exist"),
        ("forecast --target tmax", "at least one FILE"),
        ("forecast --load obs.csv", "not a saved forecaster"),
        ("forecast --load obs.csv --method vif", "cannot change a saved model"),
        ("forecast obs.csv --target tmax --method exact", "method"),
        ("forecast obs.csv --target tmax --quantiles 5,95", "between 0 and 1"),
        ("forecast obs.csv --target tmax --origin soon", "must be a date"),
        ("forecast obs.csv --target tmax --grid -100 35 -90 45 0.0001", "coarser grid"),
        ("forecast obs.csv --target tmax --grid -100 45 -90 35 1", "south to north"),
        ("forecast obs.csv --target tmax --grid -100 35 -90 45 1 --out f.csv", "end in .nc"),
        ("forecast obs.csv --target tmax --save obs.csv", "Change --save"),
        ("forecast obs.csv --target tmax --horizon 0", "from 1 to 366"),
        ("forecast obs.csv --target tmax --out obs.csv", "also an input"),
        ("forecast obs.csv --target tmax --out absent/f.csv", "folder absent does not exist"),
        ("forecast obs.csv --target tmax --columns station", "NAME=VALUE"),
        ("forecast obs.csv --target tmax --encoding klingon", "no encoding"),
        ("demo --stations 1", "from 2 to"),
        ("demo --out demo.txt", ".png"),
    ],
)
def test_a_failure_is_one_line(capsys, command, message):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("gpytorch-st: error: ") and message in line
    assert [path.name for path in Path().iterdir()] == ["obs.csv"]


def test_wrong_arguments_are_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["forecast", "obs.csv"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "--target" in line


def test_without_the_extra_the_error_names_it():
    hide = "import sys; sys.modules['pandas'] = None"
    code = f"from gpytorch_st.cli import main; {hide}; sys.exit(main(['demo']))"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 1
    assert 'pip install "gpytorch_st[stations]"' in result.stderr and "Traceback" not in result.stderr


def test_an_interrupted_write_keeps_the_old_file():
    before = Path("obs.csv").read_text()
    with pytest.raises(KeyboardInterrupt), replacing(Path("obs.csv")) as path:
        path.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in Path().iterdir()] == [before]


def test_demo_beats_persistence_and_draws(capsys):
    assert main(["demo", "--stations", "8"]) == 0
    table = re.findall(r"^ +\d +([\d.]+) +([\d.]+) +([\d.]+) ", capsys.readouterr().out, re.MULTILINE)
    gp, persistence, ratio = pd.DataFrame(table).to_numpy(dtype=float).T
    assert len(gp) == 5 and (gp < persistence).all()
    assert_allclose(ratio, gp / persistence, atol=0.01)
    assert imread("demo.png").std() > 0.05
