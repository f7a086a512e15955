import gpytorch
import pytest
import torch
from gpytorch.distributions import MultivariateNormal

from gpytorch_st.likelihoods import (
    BernoulliLogitLikelihood,
    PoissonLikelihood,
    ZCPTNLikelihood,
    starting_values,
)

Probit = gpytorch.likelihoods.BernoulliLikelihood


class Exponential(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Exponential(torch.exp(-f))


class OwnLogit(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f):
        return torch.distributions.Bernoulli(logits=f)


def rain(mean, n=100_000):
    return (mean + 2 * torch.randn(n).double()).clamp_min(0) ** 1.7


@pytest.mark.parametrize("mean", [-3.3, 0, 10], ids=["95% dry", "half dry", "all wet"])
def test_rain_gives_back_its_marginal(mean):
    start = starting_values(ZCPTNLikelihood(), rain(mean))
    assert start.mean == pytest.approx(mean, rel=0.1, abs=0.05)
    assert (start.variance + start.parameters["sigma"] ** 2) ** 0.5 == pytest.approx(2, rel=0.1)
    assert start.parameters["power"] == pytest.approx(1.7, rel=0.05)


def test_rain_in_another_unit():
    y = rain(-1, 500)
    mm, m = (starting_values(ZCPTNLikelihood(), y * unit) for unit in (1, 1e-3))
    factor = 1e-3 ** (1 / mm.parameters["power"])
    assert (m.mean, m.variance) == pytest.approx((mm.mean * factor, mm.variance * factor**2))
    assert m.parameters == pytest.approx({**mm.parameters, "sigma": mm.parameters["sigma"] * factor})


def test_a_chosen_power_is_kept():
    start = starting_values(ZCPTNLikelihood().initialize(power=2.0), torch.tensor([1, 4, 9.0]))
    assert (start.mean, start.parameters["power"]) == pytest.approx((2, 2))


@pytest.mark.parametrize("family", [Probit, BernoulliLogitLikelihood, PoissonLikelihood])
def test_the_start_has_the_mean_of_the_data(family):
    start = starting_values(family(), torch.tensor([0, 0, 0, 1]))
    f = MultivariateNormal(torch.tensor([start.mean]), torch.tensor([[start.variance]]))
    assert family()(f).mean.item() == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize("level", [-9, 0.2, 14])
def test_an_unknown_likelihood_starts_at_its_best_constant(level):
    y = torch.tensor([0.5, 1.5]) * torch.tensor(level).exp()
    assert starting_values(Exponential(), y) == (pytest.approx(level, abs=1e-4), 1, {})


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (ZCPTNLikelihood, [], "no targets"),
        (ZCPTNLikelihood, [0, 0], "All rows are dry"),
        (ZCPTNLikelihood, [0, 2, 2], "same amount"),
        (ZCPTNLikelihood, [1, 2, -9999], "missing"),
        (Probit, [-1, -1], "one class"),
        (BernoulliLogitLikelihood, [1, 1], "one class"),
        (PoissonLikelihood, [0, 0], "All counts are zero"),
        (OwnLogit, [1, 1], "No constant"),
    ],
)
def test_data_without_a_fit(family, y, message):
    with pytest.raises(ValueError, match=message):
        starting_values(family(), torch.tensor(y).float())
