import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations import Forecaster, storage, write_csv
from gpytorch_st.stations.models import paper
from tests.stations.networks import weather

ROWS = weather(6, 30)
EARLY = ROWS[ROWS["date"] <= "2021-01-25"]


@pytest.fixture(scope="module")
def fitted():
    return Forecaster("tmax", preset="paper", num_neighbors=5, covariates=["koppen"], crs=5070).fit(EARLY)


@pytest.fixture
def path(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_loaded_forecaster_updates_and_starts_a_warm_fit_at_its_parameters(fitted, path, monkeypatch):
    loaded, results = Forecaster.load(path), []
    assert loaded.settings == fitted.settings and loaded.summary() == fitted.summary()
    at = pd.DataFrame({"lon": [-94.0], "lat": [40.0]})
    pd.testing.assert_frame_equal(loaded.forecast(3, at), fitted.forecast(3, at), check_exact=True)
    assert loaded.update(ROWS).last_date == pd.Timestamp("2021-01-30")
    fit = paper.fit
    monkeypatch.setattr(paper, "fit", lambda *a, **k: results.append(fit(*a, **k)) or results[-1])
    loaded.fit(EARLY, warm=True).fit(EARLY)
    warm, cold = ([step.objective for step in result.history] for result in results)
    assert warm[0] == pytest.approx(cold[-1], abs=0.01) and cold[0] < cold[-1] - 0.03


def test_every_cut_and_every_flipped_bit_is_refused(path):
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for position in [*range(100), *rng.integers(len(whole), size=200), len(whole) - 1]:
        flipped = bytearray(whole)
        flipped[position] ^= 1 << rng.integers(8)
        for data in (whole[:position], flipped, whole + b"\0"):
            path.write_bytes(data)
            with pytest.raises(ValueError, match="cut off or damaged|not a saved forecaster|newer"):
                Forecaster.load(path)


def test_foreign_and_newer_files(path):
    whole = path.read_bytes()
    for data, message in [
        (pickle.dumps({"a": 1}), "not a saved forecaster"),
        (b"station,date\n", "not a saved forecaster"),
        (whole.replace(b"forecaster 2\n", b"forecaster 3\n", 1), "newer.*version 3"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            Forecaster.load(path)


def test_absent_settings_take_defaults_and_unknown_content_is_refused(fitted, path):
    header, arrays = storage.unpack_archive(storage.read_archive(path)[1])
    del header["settings"]["seed"]
    storage.write_archive(path, header, arrays)
    assert Forecaster.load(path).settings == fitted.settings
    for extra in {"parameter.kernel.raw_future": np.zeros(1)}, {"slopes": np.array([{}])}:
        storage.write_archive(path, header, arrays | extra)
        with pytest.raises(ValueError, match="does not understand"):
            Forecaster.load(path)
    header["settings"]["future"] = True
    storage.write_archive(path, header, arrays)
    with pytest.raises(ValueError, match="newer.*'future'"):
        Forecaster.load(path)


def test_a_failed_save_keeps_the_old_file(fitted, path, monkeypatch):
    def half(self, data):
        self.write_text("half")
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", half)
    with pytest.raises(OSError, match="No space"):
        fitted.save(path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_names_stay_text_in_a_csv(tmp_path):
    names = ["=1+1", "+A1", "-2+3", "@SUM(1)", " =1", "<b>", "-12", "a=b"]
    write_csv(pd.DataFrame({"station": names, "mean": -1.5}), tmp_path / "f.csv")
    written = pd.read_csv(tmp_path / "f.csv")
    assert written["station"].tolist() == [f"'{name}" for name in names[:5]] + names[5:]
    assert (written["mean"] == -1.5).all()


def test_swapped_blocks_are_refused(path):
    whole, rng = path.read_bytes(), np.random.default_rng(1)
    for _ in range(100):
        a, b, c = np.sort(rng.choice(len(whole), 3, replace=False))
        path.write_bytes(whole[:a] + whole[b:c] + whole[a:b] + whole[c:])
        with pytest.raises(ValueError, match="cut off or damaged|not a saved forecaster"):
            Forecaster.load(path)


def test_order_of_entries_does_not_matter(fitted, path):
    def backwards(entries):
        return {k: backwards(v) if isinstance(v, dict) else v for k, v in reversed(entries.items())}

    storage.write_archive(path, *map(backwards, storage.unpack_archive(storage.read_archive(path)[1])))
    pd.testing.assert_frame_equal(Forecaster.load(path).forecast(2), fitted.forecast(2), check_exact=True)


def test_a_lost_or_cut_entry_is_refused_despite_a_right_checksum(path):
    header, arrays = storage.unpack_archive(storage.read_archive(path)[1])
    damaged = [(name, {k: v for k, v in header.items() if k != name}, arrays) for name in header]
    for name, values in arrays.items():
        # An older file lacks the parameters that came later.
        if not name.startswith("parameter."):
            damaged.append((name, header, {k: v for k, v in arrays.items() if k != name}))
        if values.ndim and len(values):
            damaged.append((f"cut {name}", header, arrays | {name: values[:-1]}))
    accepted = []
    for name, *content in damaged:
        storage.write_archive(path, *content)
        try:
            Forecaster.load(path)
            accepted.append(name)
        except ValueError as error:
            assert "does not understand" in str(error)
    assert accepted == []
