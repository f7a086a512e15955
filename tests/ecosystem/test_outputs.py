"""GPyTorch's ways to model several outputs."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean

import gpytorch_st as gst
from tests.ecosystem.pairs import KINDS, X_NEW, X, Y, agree, exact, moments
from tests.support import Model, gneiting, objective, predict

pytestmark = pytest.mark.parametrize("kind", KINDS)
TWO, BOTH = torch.Size([2]), torch.stack([Y, X.sum(1).cos()])
ALL = torch.cat([X, X_NEW])


def batched(kind, x=X):
    kernel = exact(kind, gneiting(batch_shape=TWO, values={"c": [2.0, 5.0]}), ALL)
    model = Model(x, BOTH, kernel, GaussianLikelihood(batch_shape=TWO), ConstantMean(batch_shape=TWO))
    model.likelihood.noise = X.new_tensor([[0.1], [0.3]])
    return model


@pytest.mark.parametrize("x", [X, torch.stack([X, ALL[4:]])], ids=["shared", "own"])
def test_a_batch_whose_predictions_are_joined(kind, x):
    def work(kind):
        model = batched(kind, x)
        trained = objective(model)
        joined = MultitaskMultivariateNormal.from_batch_mvn(model.likelihood(model.eval()(X_NEW)))
        draws = joined.rsample(base_samples=torch.randn(3, 4, 2).double())
        return trained, moments(joined), moments(joined[:, 1]), joined.log_prob(BOTH.T[:4]), draws

    agree(work, kind)


def test_joined_variances_need_no_joint_covariance(kind, monkeypatch):
    monkeypatch.setattr("gpytorch_st.operators.base.DENSE_LIMIT", 2)
    agree(lambda kind: MultitaskMultivariateNormal.from_batch_mvn(batched(kind).eval()(X_NEW)).variance, kind)


@pytest.mark.parametrize(
    ("recipe", "fast"), [("batch", True), ("batch", False), ("independent", True), ("repeated", True)]
)
def test_a_joined_prior_names_the_recipe_that_works(kind, recipe, fast):
    kernel = exact(kind, gneiting(batch_shape=TWO if recipe == "batch" else torch.Size()))
    model = Model(X, BOTH.T.contiguous(), kernel, MultitaskGaussianLikelihood(2))

    def forward(x):
        prior = MultivariateNormal(x.new_zeros(*kernel.batch_shape, len(x)), kernel(x))
        if recipe == "batch":
            return MultitaskMultivariateNormal.from_batch_mvn(prior)
        if recipe == "repeated":
            return MultitaskMultivariateNormal.from_repeated_mvn(prior, 2)
        return MultitaskMultivariateNormal.from_independent_mvns([prior, prior])

    model.forward = forward
    # GPyTorch cannot predict from `from_independent_mvns` with any kernel.
    predicting = [] if recipe == "independent" else [lambda model: predict(model, X_NEW)]
    for work in (objective, gst.fit, *predicting):
        with (
            gpytorch.settings.fast_computations(fast, fast, fast),
            pytest.raises(RuntimeError, match=r"GaussianLikelihood\(batch_shape"),
        ):
            work(model)


def test_a_list_of_models(kind):
    def work(kind):
        members = [
            Model(X[:n], y[:n], exact(kind, gneiting(), ALL)) for n, y in zip((14, 9), BOTH, strict=True)
        ]
        model = gpytorch.models.IndependentModelList(*members)
        mll = gpytorch.mlls.SumMarginalLogLikelihood(model.likelihood, model)
        value = mll(model(*model.train_inputs), model.train_targets)
        grads = torch.autograd.grad(value, list(model.parameters()))
        return value, grads, [moments(p) for p in model.likelihood(*model.eval()(X_NEW, X_NEW[:2]))]

    agree(work, kind)


def test_a_task_column(kind):
    x = torch.cat([torch.arange(len(ALL)).remainder(2).unsqueeze(1), ALL], 1)

    def work(kind):
        base = IndexKernel(2, active_dims=[0]) * gneiting(active_dims=[1, 2, 3])
        model = Model(x[:14], Y, exact(kind, base, x))
        return objective(model), predict(model, x[14:])

    agree(work, kind)
