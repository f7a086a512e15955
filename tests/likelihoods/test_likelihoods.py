import pickle
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.test import base_likelihood_test_case as base
from scipy import optimize, special, stats
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gpytorch_st.likelihoods import BernoulliLogitLikelihood, PoissonLikelihood, ZCPTNLikelihood

FAMILIES = [ZCPTNLikelihood, BernoulliLogitLikelihood, PoissonLikelihood]


class TestZCPTN(base.BaseLikelihoodTestCase, unittest.TestCase):
    create_likelihood = ZCPTNLikelihood

    def _create_targets(self, batch_shape=()):
        return torch.randn(*batch_shape, 5).clamp_min(0)

    def _create_marginal_input(self, batch_shape=()):
        # The suite compares with 512 draws, which are too few for its own wide latent distribution.
        wide = super()._create_marginal_input(batch_shape)
        return MultivariateNormal(wide.mean / 2, wide.covariance_matrix / 16)


class TestLogit(TestZCPTN):
    create_likelihood = BernoulliLogitLikelihood

    def _create_targets(self, batch_shape=()):
        return torch.randn(*batch_shape, 5).gt(0).float()


class TestPoisson(TestLogit):
    create_likelihood = PoissonLikelihood


def latent(mean, sd):
    return MultivariateNormal(torch.tensor([mean]).double(), torch.tensor([[sd]]).double() ** 2)


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (2, 2**-7), (-3, 4), (40, 1), (-40, 3), (5, 25)])
def test_marginals_against_a_fine_grid(mean, sd):
    f, step = np.linspace(min(mean - 50 * sd, -20), min(mean + 50 * sd, 500), 100_001, retstep=True)
    prior = stats.norm.logpdf(f, mean, sd) + np.log(step)
    cases = [(BernoulliLogitLikelihood(), y, special.log_expit((2 * y - 1) * f)) for y in (0, 1)]
    cases += [(PoissonLikelihood(), y, y * f - np.exp(f) - special.gammaln(y + 1)) for y in (0, 3, 200)]
    cases += [(ZCPTNLikelihood().double(), 0, special.log_ndtr(-f))]
    for likelihood, y, conditional in cases:
        ours = likelihood.log_marginal(torch.tensor([y]).double(), latent(mean, sd)).item()
        assert ours == pytest.approx(special.logsumexp(prior + conditional), abs=1e-7)


def test_poisson_moments_match_its_probabilities():
    d, counts = PoissonLikelihood()(latent(1, 0.5)), torch.arange(300.0).double()
    p = d.log_prob(counts).exp()
    torch.testing.assert_close(p @ counts, d.mean[0])
    torch.testing.assert_close(p @ (counts - d.mean) ** 2, d.variance[0])
    assert d.sample([20_000]).var().item() == pytest.approx(d.variance.item(), rel=0.08)


@pytest.mark.parametrize("family", FAMILIES)
def test_joint_draws_keep_the_dependence(family):
    d = family()(MultivariateNormal(torch.zeros(2), torch.tensor([[2, 1.98], [1.98, 2]])))
    joint = d.sample_joint([4000])
    assert stats.spearmanr(joint).statistic > 0.2 > 0.06 > abs(stats.spearmanr(d.sample([4000])).statistic)
    assert ((joint.mean(0) - d.mean).abs() < 4 * d.stddev / 4000**0.5).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_negative_targets_are_refused(family):
    likelihood, y, f = family(), torch.tensor([-9999.0]), latent(0, 1)
    for call in (
        likelihood.expected_log_prob,
        likelihood.log_marginal,
        lambda y, f: likelihood(f).log_prob(y),
    ):
        with pytest.raises(ValueError, match="missing"):
            call(y, f)


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_is_made_on_the_default_device(family):
    likelihood, y, f = family(), torch.tensor([0.0, 1.0]), MultivariateNormal(torch.zeros(2), torch.eye(2))

    def summary():
        d = likelihood(f)
        amount = d.given_wet.median if family is ZCPTNLikelihood else 0
        return d.log_prob(y) + d.mean + d.variance + likelihood.expected_log_prob(y, f) + amount

    with torch.device("meta"):
        result = summary()
    assert result.dtype == torch.float32 and torch.equal(result, summary())


def test_batches_priors_and_pickling():
    batch = ZCPTNLikelihood([2], sigma_prior=gpytorch.priors.GammaPrior(2.0, 2.0))
    batch.sigma, batch.power = [0.5, 2.0], 1.5
    batch, one = pickle.loads(pickle.dumps(batch)), ZCPTNLikelihood().initialize(sigma=2.0, power=1.5)
    f, y = MultivariateNormal(torch.randn(3), torch.eye(3)), torch.tensor([0, 1, 4.0])
    torch.testing.assert_close(batch.expected_log_prob(y, f)[1], one.expected_log_prob(y, f))
    torch.testing.assert_close(batch.log_marginal(y, f)[1], one.log_marginal(y, f))
    assert batch(f).sample_joint([7]).shape == (7, 2, 3)
    assert [name for name, *_ in batch.named_priors()] == ["sigma_prior"]


def test_a_variational_model_recovers_the_parameters():
    class Model(gpytorch.models.ApproximateGP):
        def __init__(self):
            q = gpytorch.variational.CholeskyVariationalDistribution(6)
            super().__init__(
                gpytorch.variational.VariationalStrategy(self, torch.linspace(-2, 2, 6), q, False)
            )
            self.kernel = gpytorch.kernels.RBFKernel().initialize(lengthscale=1.5).requires_grad_(False)

        def forward(self, x):
            return MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    x = torch.linspace(-2, 2, 600)
    y = (x.sin() + 0.5 + 0.5 * torch.randn(600)).clamp_min(0) ** 1.6
    likelihood = ZCPTNLikelihood()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, Model(), len(y))
    elbo.model(x)  # The first call sets the variational distribution.
    free = [p for p in elbo.parameters() if p.requires_grad]

    def loss(vector):
        vector_to_parameters(torch.tensor(vector).float(), free)
        value = -elbo(elbo.model(x), y)
        return value.item(), torch.cat([g.ravel() for g in torch.autograd.grad(value, free)]).double().numpy()

    start = parameters_to_vector(free).detach().numpy()
    optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 30})
    assert [likelihood.sigma.item(), likelihood.power.item()] == pytest.approx([0.5, 1.6], rel=0.15)


@pytest.mark.parametrize("family", FAMILIES)
def test_marginal_gradients(family):
    def log_marginal(mean, variance):
        return family().log_marginal(torch.tensor([0, 1.0]), MultivariateNormal(mean, variance.diag()))

    inputs = [torch.tensor(v).double().requires_grad_() for v in ([0, -2.0], [0.5, 9.0])]
    assert torch.autograd.gradcheck(log_marginal, inputs)
