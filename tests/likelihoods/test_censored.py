import mpmath
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from gpytorch_st.likelihoods import ZeroCensoredPowerNormal

Z = np.array([-40, -12, -9, -3, 0, 0.5, 4, 8.5, 12, 40])
SCALE = 0.7


def rain(z, power):
    return ZeroCensoredPowerNormal(torch.tensor(z, dtype=torch.float64) * SCALE, SCALE, power)


def given_wet(function, z, upper=None):
    """The integral of function(t) over the standardised wet amount, by adaptive quadrature."""
    end = max(z, 0) + 15 / max(1, -z / 8) if upper is None else upper

    def integrand(t):
        return function(t) * np.exp(-((t - z) ** 2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)

    return integrate.quad(integrand, 0, end, points=[np.clip(z, 0, end)], epsabs=0, epsrel=1e-11, limit=200)[
        0
    ]


@pytest.mark.parametrize("power", [0.3, 1.0, 1.7, 5.0])
def test_moments(power):
    first, second = (
        np.array([given_wet(lambda t, k=k: (SCALE * t) ** (k * power), z) for z in Z]) for k in (1, 2)
    )
    p, d = special.ndtr(Z), rain(Z, power)
    np.testing.assert_allclose(d.p_wet, p, rtol=1e-11)
    np.testing.assert_allclose(d.given_wet.mean, first, rtol=1e-9)
    np.testing.assert_allclose(d.given_wet.variance, second - first**2, rtol=1e-7)
    np.testing.assert_allclose(d.mean, p * first, rtol=1e-9)
    np.testing.assert_allclose(d.stddev**2, p * second - (p * first) ** 2, rtol=1e-7)


@pytest.mark.parametrize("q", [1e-14, 1e-3, 0.5, 0.999])
def test_wet_quantiles_and_cdf(q):
    wet = rain(Z, 1.7).given_wet
    amounts = wet.quantile(q)
    mass = [
        given_wet(lambda t: 1, z, y ** (1 / 1.7) / SCALE) for z, y in zip(Z, amounts.tolist(), strict=True)
    ]
    np.testing.assert_allclose(mass, q, rtol=1e-8)
    np.testing.assert_allclose(wet.cdf(amounts), q, rtol=1e-8)


def test_cdf_quantiles_and_density():
    d, y = rain(Z, 1.7), torch.full(Z.shape, 2.0).double().requires_grad_()
    standard = 2 ** (1 / 1.7) / SCALE - Z
    np.testing.assert_allclose(d.cdf(2), [float(mpmath.ncdf(x)) for x in standard], rtol=1e-11)
    np.testing.assert_allclose(d.sf(2), special.ndtr(-standard), rtol=1e-11)
    np.testing.assert_allclose(d.cdf(0), special.ndtr(-Z), rtol=1e-11)
    levels = np.array([1e-200, 0.05, 0.9, 1 - 1e-12])
    np.testing.assert_allclose(
        d.quantile(levels), stats.norm.ppf(levels[:, None], Z * SCALE, SCALE).clip(0) ** 1.7
    )
    for part in (d, d.given_wet):
        torch.testing.assert_close(part.log_prob(y).exp(), torch.autograd.grad(part.cdf(y).sum(), y)[0])
        assert (part.cdf(-1) == 0).all() and (part.cdf(torch.inf) == 1).all()
        assert (part.quantile(0) == 0).all() and part.quantile(1).isposinf().all()
        with pytest.raises(ValueError, match="between 0 and 1"):
            part.quantile(95)


def test_gradients():
    def summaries(loc, scale, power):
        d = ZeroCensoredPowerNormal(loc, scale, power)
        return d.mean + d.variance + d.quantile(0.3) + d.given_wet.median + d.cdf(0)

    values = ([-3.0, 0.0, 2.0], 0.8, 1.4)
    assert torch.autograd.gradcheck(summaries, [torch.tensor(v).double().requires_grad_() for v in values])


def test_samples_follow_the_cdf():
    d = ZeroCensoredPowerNormal(torch.tensor(-0.3), 1.2, 1.7)
    draws = d.sample([5000])
    assert (draws == 0).float().mean() == pytest.approx(special.ndtr(0.25), abs=0.025)
    for amounts in (draws[draws > 0], d.given_wet.sample([2000])):
        assert stats.kstest(amounts ** (1 / 1.7), stats.truncnorm(0.25, np.inf, -0.3, 1.2).cdf).pvalue > 0.001


@pytest.mark.parametrize("power", [0.3, 5.0])
def test_many_rows_get_the_moments_and_gradients_of_a_few(power):
    loc = torch.linspace(-40, 40, 10_001).double().requires_grad_()
    power = torch.tensor(power).double().requires_grad_()

    def moments(rows, every):
        wet = ZeroCensoredPowerNormal(rows, 1.0, power).given_wet
        values = torch.stack([wet.mean, wet.variance])[:, ::every]
        return values, torch.autograd.grad(values.log().sum(), [loc, power])

    (many, many_gradients), (few, few_gradients) = moments(loc, 50), moments(loc[::50], 1)
    torch.testing.assert_close(many, few, rtol=1e-9, atol=0)
    torch.testing.assert_close(many_gradients, few_gradients)
