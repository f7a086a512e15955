import gpytorch
import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import stats

import gpytorch_st as gst
from gpytorch_st.likelihoods import (
    BernoulliLogitLikelihood,
    LaplaceLikelihood,
    PoissonLikelihood,
    ZCPTNLikelihood,
    check_targets,
    log_density,
    starting_values,
)
from gpytorch_st.likelihoods.base import closed_form
from gpytorch_st.likelihoods.special import log_ndtr, log_sigmoid

Probit = gpytorch.likelihoods.BernoulliLikelihood
Z = [-1000, -40, -20, -8, -5.01, -4.99, -2, -1e-6, 0, 0.7, 5, 9, 25, 37, 40]


def rain(sigma=0.5, power=1.5):
    return ZCPTNLikelihood().initialize(sigma=sigma, power=power)


def log_phi(z):
    return mp.log(mp.ncdf(z)) if z < 0 else mp.log1p(-mp.ncdf(-z))


def wet(f):
    root = mp.mpf(3) ** (mp.mpf(2) / 3)
    return mp.log(mp.npdf(root, f, 0.5) * root / 4.5)


@pytest.mark.parametrize(
    ("likelihood", "y", "exact", "scale"),
    [
        (Probit(), 1, log_phi, 1),
        (Probit(), 0, lambda f: log_phi(-f), -1),
        (Probit(), -1, lambda f: log_phi(-f), -1),
        (BernoulliLogitLikelihood(), 1, lambda f: -mp.log1p(mp.exp(-f)), 1),
        (BernoulliLogitLikelihood(), 0, lambda f: -mp.log1p(mp.exp(f)), 1),
        (PoissonLikelihood(), 4, lambda f: 4 * f - mp.exp(f) - mp.log(24), 1),
        (rain().double(), 0, lambda f: log_phi(-2 * f), -0.5),
        (rain().double(), 3, wet, 0.5),
    ],
)
def test_value_and_three_derivatives_in_both_tails(likelihood, y, exact, scale):
    f = (scale * torch.tensor(Z, dtype=torch.float64)).requires_grad_()
    ours = [log_density(likelihood, f, torch.full(f.shape, y))]
    for _ in range(3):
        ours += torch.autograd.grad(ours[-1].sum(), f, create_graph=True)
    with mp.workdps(40):
        expected = np.array([[float(d) for d in mp.diffs(exact, mp.mpf(x), 3)] for x in f.tolist()])
    # Differences of 40 digits cannot give an exact zero.
    expected[(np.abs(expected) < 1e-35 * np.abs(expected).max(1, keepdims=True))] = 0
    np.testing.assert_allclose(torch.stack(ours, -1).detach(), expected, rtol=1e-9, atol=1e-300)


@pytest.mark.parametrize("function", [log_ndtr, log_sigmoid])
def test_higher_derivatives_continue(function):
    def third(z):
        value = function(z)
        for _ in range(3):
            (value,) = torch.autograd.grad(value.sum(), z, create_graph=True)
        return value

    assert torch.autograd.gradcheck(third, torch.linspace(-7, 4, 6).double().requires_grad_())


def test_mixed_derivatives_match_finite_differences():
    likelihood, y = rain().double(), torch.tensor([0, 0, 0, 0.1, 7.0]).double()

    def terms(f, *_):
        value = log_density(likelihood, f, y)
        (first,) = torch.autograd.grad(value.sum(), f, create_graph=True)
        return value + first + torch.autograd.grad(first.sum(), f, create_graph=True)[0]

    f = torch.tensor([-3, 0, 6, 1, -2.0]).double().requires_grad_()
    assert torch.autograd.gradcheck(terms, (f, *likelihood.parameters()))


@pytest.mark.parametrize("y", [[0, 0], [0, 2], [1, 2]])
def test_single_precision_parameters(y):
    likelihood, f, y = rain(), torch.tensor([20, -20.0]).double(), torch.tensor(y).float()
    value = log_density(likelihood, f, y)
    assert all(g.isfinite() for g in torch.autograd.grad(value.sum(), list(likelihood.parameters())))
    torch.testing.assert_close(value, log_density(rain().double(), f, y), rtol=1e-6, atol=0)


def test_other_likelihoods_use_their_own_forward():
    class Cloglog(Probit):
        def forward(self, f):
            return torch.distributions.Bernoulli(probs=-torch.expm1(-f.exp()))

    f, gaussian = torch.randn(4).double(), gpytorch.likelihoods.GaussianLikelihood()
    torch.testing.assert_close(log_density(Cloglog(), f, torch.zeros(4)), -f.exp())
    expected = stats.norm.logpdf(1, f, gaussian.noise.item() ** 0.5)
    np.testing.assert_allclose(log_density(gaussian, f, torch.ones(4)).detach(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "good", "bad", "message"),
    [
        (rain(), [0, 0.2], [0, -0.1], "position 1.*-9999"),
        (rain(), [0, 3], [0, torch.nan], "NaN"),
        (Probit(), [-1, 1], [-1, 0, 1], "0 or 1"),
        (BernoulliLogitLikelihood(), [False, True], [-1, 1], "0 or 1"),
        (PoissonLikelihood(), [0, 3], [0.5], "whole numbers"),
        (PoissonLikelihood(), [0.0, 3.0], [-1], "whole numbers"),
        (gpytorch.likelihoods.GaussianLikelihood(), [-1.5], [torch.inf], "finite"),
    ],
)
def test_targets_are_checked(likelihood, good, bad, message):
    check_targets(likelihood, torch.tensor(good))
    with pytest.raises(ValueError, match=message):
        check_targets(likelihood, torch.tensor(bad))


def test_the_closed_form_for_rain_equals_autograd():
    likelihood = gst.ZCPTNLikelihood().double().initialize(sigma=0.3, power=1.7)
    f = torch.linspace(-30, 30, 201, dtype=torch.float64).requires_grad_()
    y = torch.randn(201, dtype=torch.float64).clamp_min(0)
    total = log_density(likelihood, f, y).sum()
    (slope,) = torch.autograd.grad(total, f, create_graph=True)
    expected = total, slope, -torch.autograd.grad(slope.sum(), f)[0]
    torch.testing.assert_close(closed_form(likelihood, y)(f.detach()), expected, rtol=1e-11, atol=1e-300)


def test_a_new_forward_drops_the_formulas_of_its_parent():
    class Waiting(PoissonLikelihood):
        def forward(self, f):
            return torch.distributions.Exponential((-f).exp())

    f, y = torch.tensor([0.3, -1.0]).double(), torch.tensor([0.5, 3.5]).double()
    check_targets(Waiting(), y)
    assert closed_form(Waiting(), y) is None
    np.testing.assert_allclose(log_density(Waiting(), f, y), stats.expon.logpdf(y, scale=f.exp()))
    assert starting_values(Waiting(), y).mean == pytest.approx(np.log(2), abs=1e-4)


def test_a_subclass_keeps_the_formulas_that_still_hold():
    class Positive(LaplaceLikelihood):
        def check_targets(self, y):
            raise ValueError("not positive")

    class Waiting(Positive):
        def forward(self, f):
            return torch.distributions.Exponential((-f).exp())

    class Counts(PoissonLikelihood):
        pass

    y = torch.tensor([0.0, 3.0])
    with pytest.raises(ValueError, match="not positive"):
        check_targets(Waiting(), y)
    torch.testing.assert_close(closed_form(Counts(), y)(torch.zeros(2))[1], y - 1)
