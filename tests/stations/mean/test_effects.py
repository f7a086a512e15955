import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpytorch_st.stations.mean.effects import Effects, SeasonalMean

PLACES = np.random.default_rng(0).uniform(0, 500, (12, 2))
ONE_YEAR = np.arange(365)


def truth(day):
    angle = 2 * np.pi * day / 365.2425
    return 15 - 12 * np.cos(angle - 0.3) + 2 * np.sin(2 * angle + 1)


def grid(days):
    return np.tile(np.arange(12), days), np.repeat(np.arange(days), 12)


def curve(mean, station):
    return mean.evaluate(mean.coefficients[[station]], ONE_YEAR)


def test_recovers_each_stations_curve():
    station, day = grid(400)
    mean = SeasonalMean.fit(PLACES, station, day, (1 + station / 10) * truth(day))
    for i in range(12):
        assert_allclose(curve(mean, i), (1 + i / 10) * truth(ONE_YEAR), atol=1e-9)


@pytest.mark.parametrize("days, harmonics", [(12, 0), (90, 0), (200, 0), (270, 1), (340, 2)])
def test_short_records_cannot_run_away(days, harmonics):
    station, day = grid(days)
    value = truth(day) + np.random.default_rng(1).normal(0, 4, days)[day]
    mean = SeasonalMean.fit(PLACES, station, day, value)
    assert mean.harmonics == harmonics
    assert value.min() < curve(mean, 0).min() and curve(mean, 0).max() < value.max()


def test_a_newcomer_borrows_the_season_and_keeps_its_level_in_a_heat_wave():
    station, day = grid(1461)
    heat_wave = (day >= 1441) * 8.0
    value = truth(day) + heat_wave - 5 * (station == 3)
    keep = (station != 3) | (day >= 1441)
    mean = SeasonalMean.fit(PLACES, station[keep], day[keep], value[keep])
    # Twenty days of its own count against one borrowed.
    assert_allclose(curve(mean, 3), curve(mean, 0) - 5 * 20 / 21, atol=1e-8)


def test_the_censored_regression_recovers_its_parameters_and_its_residuals_correlation():
    rng = np.random.default_rng(3)
    station, day = np.tile([0, 1], 40_000), np.repeat(np.arange(40_000), 2)
    truth = -0.8 + 0.3 * np.cos(2 * np.pi * day / 365.2425)
    noise = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 40_000).ravel()
    y = np.maximum(truth + 2 * noise, 0) ** 1.7
    effects = Effects.fit(np.eye(2), station, day, y, np.empty((len(y), 0)), np.empty(0, bool), True)
    assert_allclose([effects.power, effects.sd], [1.7, 2], rtol=0.03)
    assert_allclose(effects.coefficients, [[-0.8, 0.3 / np.sqrt(2), 0, 0, 0]] * 2, atol=0.05)
    residuals = effects.standardize(y, truth).reshape(-1, 2)
    assert_allclose(residuals.std(), 1, atol=0.03)
    assert_allclose(effects.residual_correlation(np.array(0.6)), np.corrcoef(residuals.T)[0, 1], atol=0.015)
