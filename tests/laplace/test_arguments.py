"""Arguments of the likelihood for each row. The oracle has the exposure's logarithm in its mean."""

import copy
import pickle

import gpytorch
import pytest
import scipy
import torch

import gpytorch_st as gst
from tests import support
from tests.laplace.models import Model, objective, value
from tests.laplace.test_exact import FIELD, SMALL, X_NEW, X
from tests.support import assert_close, gneiting, predict

ROWS = torch.randperm(len(X) + 4, generator=torch.Generator().manual_seed(0))
POINTS = torch.cat([X, X[:4]])[ROWS]
EXPOSURE = torch.linspace(1, 30, len(ROWS), dtype=torch.float64)
COUNTS = (EXPOSURE * torch.cat([FIELD, FIELD[:4]])[ROWS].exp()).floor()


class Exposed(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, f, exposure=1.0, **kwargs):
        return torch.distributions.Poisson(exposure * f.exp())


class Unnamed(Exposed):
    def forward(self, f, *args):
        return super().forward(f, *args)


class Holding(Exposed):
    def forward(self, f):
        return super().forward(f, EXPOSURE)


class Offset(gpytorch.means.ConstantMean):
    def forward(self, x):
        """The training rows come first, and new rows have an exposure of 1."""
        offset = torch.nn.functional.pad(EXPOSURE.log(), (0, x.size(-2) - len(EXPOSURE)))
        return super().forward(x) + offset


class TwoInputs(Model):
    def forward(self, x, exposure):
        return super().forward(x)


def make(kind="vecchia", likelihood=gst.PoissonLikelihood, **options):
    return Model(POINTS, COUNTS, likelihood(), SMALL[kind](gneiting()), **options)


def oracle(kind="vecchia"):
    return make(kind, mean=Offset())


def called(model, *args, **kwargs):
    mll = gst.LaplaceMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets, *args, **kwargs)


@pytest.mark.parametrize("kind", SMALL)
@pytest.mark.parametrize("likelihood", [gst.PoissonLikelihood, Exposed])
def test_every_way_to_give_an_exposure(kind, likelihood):
    wanted = objective(oracle(kind)), predict(oracle(kind), X_NEW)
    for given in ({"exposure": EXPOSURE}, (EXPOSURE.numpy(),)):
        model = make(kind, likelihood, likelihood_arguments=given)
        assert_close((objective(model), predict(model, X_NEW)), wanted, 1e-7)
        assert_close(called(model, POINTS), wanted[0][0])
    for args, kwargs in [((EXPOSURE,), {}), ((POINTS, EXPOSURE), {}), ((POINTS,), {"exposure": EXPOSURE})]:
        model = make(kind, likelihood)
        assert_close((called(model, *args, **kwargs), predict(model, X_NEW)), (wanted[0][0], wanted[1]), 1e-7)


def test_unnamed_arguments_attributes_and_inputs():
    assert_close(called(make(likelihood=Unnamed), EXPOSURE), value(oracle()))
    assert_close(value(make(likelihood=Holding)), value(oracle()))

    class Column(Exposed):
        def forward(self, f, exposure):
            return super().forward(f, exposure.squeeze(-1))

    def two(likelihood):
        model = TwoInputs(POINTS, COUNTS, likelihood, SMALL["vecchia"](gneiting()))
        model.set_train_data((POINTS, EXPOSURE), strict=False)
        return model

    assert_close([called(two(Column()), POINTS, EXPOSURE), value(two(Column()))], [value(oracle())] * 2)
    # Such a model puts the exposure into its mean, and must not count it twice.
    assert_close(called(two(gst.PoissonLikelihood()), POINTS, EXPOSURE), value(make()))
    with pytest.raises(ValueError, match=r"\[n\] and not \[n, 1\]"):
        value(two(Exposed()))


def test_what_would_be_dropped_is_refused():
    for likelihood in (gst.PoissonLikelihood(), gst.ZCPTNLikelihood(), gst.BernoulliLogitLikelihood()):
        for given in (FIELD, gpytorch.distributions.MultivariateNormal(FIELD, torch.eye(len(X)).double())):
            with pytest.raises(TypeError, match="would ignore the argument 'trials'"):
                likelihood(given, trials=3)
            likelihood(given, X)
    with pytest.raises(TypeError, match="would ignore"):
        make(likelihood=gpytorch.likelihoods.BernoulliLikelihood, likelihood_arguments=EXPOSURE)
    for likelihood in (gst.PoissonLikelihood, Exposed):
        for wrong in (EXPOSURE[1:], EXPOSURE[:, None]):
            with pytest.raises(ValueError, match="one value for each"):
                called(make(likelihood=likelihood), wrong)
    with pytest.raises(ValueError, match="Exposures must be positive"):
        called(make(), -EXPOSURE)
    with pytest.raises(ValueError, match="FixedNoiseGaussianLikelihood"):
        gst.fit(support.Model(X, FIELD, gneiting()), likelihood_arguments={"noise": FIELD.abs()})


def test_doubt_about_the_objectives_arguments_is_an_error():
    for change in (called, lambda model: model.set_train_data(targets=COUNTS + 1)):
        model = make()
        called(model, EXPOSURE)
        change(model)
        with pytest.raises(ValueError, match=r"set model\.likelihood_arguments"):
            predict(model, X_NEW)


def test_the_gradient_in_an_exposure():
    exposure = EXPOSURE.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(called(make(), exposure), exposure)
    step = 1e-5 * FIELD[0] * EXPOSURE.sin()
    assert_close(
        gradient @ step, (called(make(), EXPOSURE + step) - called(make(), EXPOSURE - step)) / 2, 1e-10
    )


def test_copies_batches_fantasies_and_draws():
    model, wanted = make(likelihood_arguments=EXPOSURE), predict(oracle(), X_NEW)
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float().double()):
        assert_close(predict(other, X_NEW), wanted, 1e-5)
    assert_close(gst.simulate(model, X_NEW, seed=0), gst.simulate(make(likelihood=Holding), X_NEW, seed=0))
    both = make(likelihood_arguments=torch.stack([torch.ones_like(EXPOSURE), EXPOSURE]))
    assert_close(value(both), torch.stack([value(make()), value(oracle())]))
    assert_close([part[1] for part in predict(both, X_NEW)], wanted)
    model.set_train_data(POINTS[:-3], COUNTS[:-3], strict=False, likelihood_arguments=EXPOSURE[:-3])
    predict(model, X_NEW)
    assert_close(
        predict(model.get_fantasy_model(POINTS[-3:], COUNTS[-3:], exposure=EXPOSURE[-3:]), X_NEW), wanted
    )
    with pytest.raises(ValueError, match="both the training rows and the new ones"):
        model.get_fantasy_model(POINTS[-3:], COUNTS[-3:])


@pytest.mark.parametrize("likelihood", [gst.PoissonLikelihood, Exposed, Holding])
def test_the_forecast_objective(likelihood):
    def score(model, *args):
        return gst.ForecastLogLikelihood(model.likelihood, model, (1, 2), 20)(model(POINTS), COUNTS, *args)

    given = () if likelihood is Holding else (EXPOSURE,)
    assert_close(score(make(likelihood=likelihood), POINTS, *given), score(oracle()), 1e-4)


def test_fit_intervals_and_checkpoints(tmp_path):
    def small(**options):
        kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(0.5))
        return Model(POINTS, COUNTS, gst.PoissonLikelihood(), kernel, **options)

    model, other = small(), small(mean=Offset())
    result, wanted = (
        gst.fit(model, likelihood_arguments=EXPOSURE, checkpoint=tmp_path / "fit"),
        gst.fit(other),
    )
    assert_close(predict(model, X_NEW), predict(other, X_NEW), 5e-3)
    model.likelihood_arguments = None
    assert_close(*(r.intervals()["mean_module.constant"].standard_error for r in (result, wanted)), 5e-3)
    with pytest.raises(ValueError, match="differs in: data"):
        gst.fit(small(), likelihood_arguments=2 * EXPOSURE, checkpoint=tmp_path / "fit")


def test_the_predictive_distribution_with_an_exposure():
    likelihood, spread = gst.PoissonLikelihood(), torch.eye(len(COUNTS)).double()
    plain, shifted = (
        gpytorch.distributions.MultivariateNormal(m, spread) for m in (0 * COUNTS, EXPOSURE.log())
    )
    for method in (likelihood.log_marginal, likelihood.expected_log_prob):
        assert_close(method(COUNTS, plain, exposure=EXPOSURE), method(COUNTS, shifted))
    wanted = scipy.stats.poisson.logpmf(COUNTS, EXPOSURE)
    assert_close(likelihood(0 * COUNTS, EXPOSURE).log_prob(COUNTS), torch.tensor(wanted))
    draws = likelihood(plain, exposure=EXPOSURE).sample_joint([4000])
    assert_close(draws.mean(0) / likelihood(shifted).mean, torch.ones_like(COUNTS), 0.15)


@pytest.mark.parametrize("kind", ["plain", "vecchia"])
@pytest.mark.parametrize("make_objective", [gst.ExactMarginalLogLikelihood, gst.ForecastLogLikelihood])
def test_a_gaussian_noise_by_keyword(kind, make_objective):
    def score(held, **kwargs):
        model = support.Model(X, FIELD, SMALL[kind](gneiting()))
        model.likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(held)
        return make_objective(model.likelihood, model)(model(X), FIELD, X, **kwargs)

    assert_close(score(torch.ones_like(FIELD), noise=FIELD.abs() + 0.1), score(FIELD.abs() + 0.1))
