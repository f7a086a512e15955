"""The spread follows recent misses, on a simulated network."""

import copy

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations import Forecaster
from gpytorch_st.stations.models import selection
from tests.stations.networks import weather

ROWS = weather(12, 480)
EARLY, LATE = ROWS[ROWS["date"] < "2022-02-01"], ROWS[ROWS["date"] >= "2022-02-01"]


@pytest.fixture(scope="module")
def fitted():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "_is_significantly_better", lambda *_: True)
        return Forecaster("tmax", num_neighbors=8).fit(EARLY)


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_the_spread_follows_a_calmer_or_wilder_season(factor, fitted):
    anomalies = fitted.anomalies(LATE)["anomaly"].to_numpy() * fitted._state.region.climate.effects.sd
    usual = copy.copy(fitted).update(LATE).forecast(5)["sd"]
    changed = copy.copy(fitted).update(
        LATE.assign(tmax=LATE["tmax"] + (factor - 1) * anomalies), screen=False
    )
    np.testing.assert_allclose(changed.forecast(5)["sd"] / usual, factor, rtol=0.15)


def test_neither_the_division_into_updates_nor_saving_matters(fitted, tmp_path):
    pieces = copy.copy(fitted)
    for part in np.array_split(np.arange(len(LATE)), 7):
        pieces.update(LATE.iloc[part]).save(tmp_path / "model")
        pieces = Forecaster.load(tmp_path / "model")
    pd.testing.assert_frame_equal(pieces.forecast(7), copy.copy(fitted).update(LATE).forecast(7), rtol=1e-12)
