import numpy as np
import pytest
import torch
from scipy import integrate, signal, stats
from torch.distributions import Normal

from gpytorch_st import scores
from gpytorch_st.likelihoods import ZeroCensoredPowerNormal


def rain(loc, scale, power):
    return ZeroCensoredPowerNormal(*(torch.as_tensor(x, dtype=torch.float64) for x in (loc, scale, power)))


def crps_by_definition(y, loc, scale, power):
    def area(side, start, stop):
        def height(t):
            return stats.norm.cdf(side * (t - loc) / scale) ** 2 * power * t ** (power - 1)

        return integrate.quad(height, start, stop, epsabs=1e-12, points=[np.clip(loc, start, stop)])[0]

    root = y ** (1 / power)
    return (area(1, 0, root) if y else 0) + area(-1, root, max(root, loc) + 12 * scale)


def test_crps_of_rain_is_its_defining_integral():
    rng = np.random.default_rng(0)
    loc, scale, power = rng.uniform(-6, 8, 40), rng.uniform(0.3, 3, 40), rng.uniform(0.7, 4, 40)
    y = rng.choice([0, 0.1, 5, 300], 40)
    expected = [crps_by_definition(*case) for case in zip(y, loc, scale, power, strict=True)]
    np.testing.assert_allclose(scores.cases.crps(y, rain(loc, scale, power)), expected, rtol=1e-7, atol=1e-9)


def test_scores_agree_with_scoringrules():
    rules = pytest.importorskip("scoringrules")
    y, loc, scale = np.array([0, 0.4, 7.0]), np.array([-1, 0.5, 2.0]), np.array([1, 2, 0.5])
    normal, wet = Normal(torch.tensor(loc), torch.tensor(scale)), stats.norm.cdf(loc / scale)
    on = {"backend": "numpy"}
    assert scores.crps(y, normal) == pytest.approx(rules.crps_normal(y, loc, scale, **on).mean())
    assert scores.log_score(y, normal) == pytest.approx(rules.logs_normal(y, loc, scale, **on).mean())
    assert scores.brier(y > 0, wet) == pytest.approx(rules.brier_score(1.0 * (y > 0), wet, **on).mean())
    forecast = rain(loc, scale, 1.8)
    assert scores.log_score(y, forecast) == pytest.approx(rules.log_score(1.0 * (y > 0), wet, **on).mean())
    sampled = rules.crps_ensemble(y, forecast.sample([200_000]).T.numpy(), estimator="pwm", **on)
    np.testing.assert_allclose(scores.cases.crps(y, forecast), sampled, rtol=0.02)


def test_calibrated_rain_has_a_uniform_randomized_pit_and_nominal_coverage():
    forecast = rain(torch.randn(40_000) - 0.5, 1.5, 2)
    y = forecast.sample()
    assert stats.kstest(scores.randomized_pit(y, forecast), "uniform").statistic < 0.01
    np.testing.assert_allclose(scores.pit(y, forecast), forecast.cdf(y), atol=1e-14)
    assert scores.central_coverage(y, forecast) == pytest.approx(0.9, abs=0.005)
    assert scores.coverage(y, forecast.icdf(0.05), forecast.icdf(0.95)) > 0.94


def test_a_single_forecast_serves_all_observations():
    assert scores.central_coverage([0, 1.6, 1.7, -40], Normal(0.0, 1.0)) == 0.5
    assert scores.central_coverage(0, rain(0, 1, 2)) == pytest.approx(0.45 / 0.5)
    assert scores.crps(2, rain(0, 1, 2)) == pytest.approx(crps_by_definition(2, 0, 1, 2))
    assert scores.log_score([1], rain(-50, 1, 2)) == pytest.approx(-stats.norm.logcdf(-50))
    assert scores.mae_given_wet([0, 2, 6], 3) == 2


def test_standard_error_matches_the_spread_of_dependent_means():
    rng = np.random.default_rng(0)
    weather = signal.lfilter([1], [1, -0.6], rng.standard_normal((400, 365)))
    values = weather[:, :, None] + rng.standard_normal((400, 365, 10))
    days = np.indices((365, 10))[0]
    typical = np.mean([scores.standard_error(run, days) for run in values])
    assert typical == pytest.approx(values.mean(axis=(1, 2)).std(), rel=0.12)
    assert scores.standard_error([1, 2], [7, 7]) == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scores.brier([0, 2.5], 0.5), "observed > 0"),
        (lambda: scores.brier([0, 1], 30), "between 0 and 1"),
        (lambda: scores.crps([-1], rain(0, 1, 2)), "negative"),
        (lambda: scores.crps([1, 2], rain([0, 0, 0], 1, 2)), "shape"),
        (lambda: scores.mae_given_wet([0, 0], 1), "no wet day"),
        (lambda: scores.central_coverage([0], Normal(0.0, 1.0), 90), "level"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
