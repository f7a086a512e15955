"""BoTorch's models, posteriors and acquisitions, against the same with the plain kernel."""

import pytest
import torch
from gpytorch import settings

import gpytorch_st as gst
from tests.ecosystem.pairs import KINDS, X_NEW, X, Y, agree, exact, moments
from tests.support import assert_close, gneiting, scattered

# Importing BoTorch changes these for the whole process, and with that for other files' fixtures.
FAST = settings.fast_computations
CHANGED = [(flag, "_default") for flag in (FAST.covar_root_decomposition, FAST.log_prob, FAST.solves)] + [
    (limit, "_global_value")
    for limit in (settings.cholesky_max_tries, settings.max_cholesky_size, settings.max_eager_kernel_size)
]
with pytest.MonkeyPatch.context() as restoring:
    for setting, name in CHANGED:
        restoring.setattr(setting, name, getattr(setting, name))
    botorch = pytest.importorskip("botorch")
    from botorch.acquisition import qLogExpectedImprovement, qLogNoisyExpectedImprovement
    from botorch.models import ModelListGP, SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler

every_kind = pytest.mark.parametrize("kind", KINDS)
# Batches are handled by code that all the approximations share.
every_kind_and_a_batch = pytest.mark.parametrize(
    ("kind", "outputs"), [("vecchia", 2), ("fitc", 1), ("vif", 1)]
)
TARGETS = torch.stack([20 + 3 * Y, X.sum(1).cos() + 0.2 * Y], 1)
ALL = torch.cat([X, X_NEW])


@pytest.fixture(autouse=True)
def botorchs_settings(stock_settings):
    with settings.fast_computations(False, False, False), settings.max_cholesky_size(4096):
        yield


def build(kind, outputs=1, **options):
    base = gneiting(batch_shape=torch.Size([2]), values={"c": [2.0, 5.0]}) if outputs > 1 else gneiting()
    return SingleTaskGP(X, TARGETS[:, :outputs], covar_module=exact(kind, base, ALL), **options)


def value(model):
    return gst.ExactMarginalLogLikelihood(model.likelihood, model.train())(
        model(*model.train_inputs), model.train_targets
    )


def sampler(count=8):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


@every_kind_and_a_batch
def test_fit_gpytorch_mll(kind, outputs):
    def work(kind):
        model = build(kind, outputs)
        before, mll = value(model).sum(), gst.ExactMarginalLogLikelihood(model.likelihood, model)
        botorch.fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 2}})
        assert value(model).sum() > before + 0.01
        return value(model), model.posterior(X_NEW).mean

    agree(work, kind, 1e-5)


@every_kind_and_a_batch
@pytest.mark.filterwarnings("ignore:.*iterations")
def test_our_fit_on_a_model_in_eval_mode_with_an_input_transform(kind, outputs):
    model, twin = (build(k, outputs, input_transform=Normalize(3)) for k in (kind, "dense"))
    if kind == "fitc":
        model.covar_module.inducing_points = model.input_transform(X)
    before = value(model).sum()
    model.posterior(X_NEW)
    gst.fit(model, max_iterations=1)
    found = {name.replace("base_kernel.", "", 1): p for name, p in model.named_parameters()}
    for name, parameter in twin.named_parameters():
        parameter.data = found[name].data
    assert_close(moments(model.posterior(X_NEW))[:2], moments(twin.posterior(X_NEW))[:2], 1e-5)
    assert value(model).sum() > before + 0.01


@every_kind
@pytest.mark.parametrize(("outputs", "known_noise"), [(1, False), (2, True)])
def test_posterior(kind, outputs, known_noise):
    def work(kind):
        noise = (0.05 + 0.1 * X[:, :outputs]) if known_noise else None
        model, results = build(kind, outputs, train_Yvar=noise), []
        for x, observed in ((X_NEW, False), (X_NEW.view(2, 2, 3), True), (X_NEW, 0.1 + X_NEW[:, :outputs])):
            posterior = model.posterior(x, observation_noise=observed)
            results += [*moments(posterior), sampler()(posterior)]
            assert posterior.rsample(torch.Size([3])).shape == (3, *x.shape[:-1], outputs)
        return results

    agree(work, kind)


@every_kind_and_a_batch
def test_variances_need_no_joint_covariance(kind, outputs, monkeypatch):
    monkeypatch.setattr("gpytorch_st.operators.base.DENSE_LIMIT", 2)
    agree(lambda kind: build(kind, outputs).posterior(X_NEW, observation_noise=True).variance, kind)


@pytest.mark.parametrize(("kind", "noisy"), [*((kind, False) for kind in KINDS), ("vif", True)])
def test_an_acquisition_of_two_points_and_its_gradient(kind, noisy):
    def work(kind):
        model, x = build(kind), X_NEW.view(2, 2, 3).clone().requires_grad_()
        if noisy:
            acquisition = qLogNoisyExpectedImprovement(model, X, sampler(), prune_baseline=False)
        else:
            acquisition = qLogExpectedImprovement(model, 21.0, sampler())
        result = acquisition(x)
        return result, torch.autograd.grad(result.sum(), x)[0][..., :2]

    agree(work, kind, 1e-4)


@every_kind
def test_optimize_acqf(kind):
    acquisition = qLogExpectedImprovement(build(kind), 21.0, sampler())
    starts, bounds = X_NEW.view(2, 2, 3) * 0.9, X.new_tensor([[0, 0, 0], [1, 1, 1]])
    best, found = optimize_acqf(
        acquisition,
        bounds,
        q=2,
        retry_on_optimization_warning=False,
        num_restarts=2,
        batch_initial_conditions=starts,
        options={"maxiter": 2},
    )
    assert_close(acquisition(best)[0], found)
    assert found > acquisition(starts).max() + 0.01


@every_kind_and_a_batch
def test_more_observations(kind, outputs):
    def work(kind):
        model, x = build(kind, outputs), scattered(1, seed=3)[0]
        model.posterior(x)
        conditioned = model.condition_on_observations(X_NEW[:2], TARGETS[:2, :outputs])
        fantasies = model.fantasize(X_NEW.view(2, 2, 3), sampler(3))
        return moments(conditioned.posterior(x)), moments(fantasies.posterior(x))

    agree(work, kind, 1e-5)


@every_kind
def test_gradients_pass_through_fantasies(kind):
    """The oracle is differences, as autograd through GPyTorch's dense fantasy model disagrees with them."""

    def total(kind, x):
        fantasies = build(kind).fantasize(x, sampler(3))
        with botorch.settings.propagate_grads(True):
            posterior = fantasies.posterior(X_NEW[2:])
        return posterior.mean.square().sum() + posterior.variance.sum()

    x, step = X_NEW[:2].clone().requires_grad_(), 1e-6 * torch.randn_like(X[:2])
    slope = (torch.autograd.grad(total(kind, x), x)[0] * step).sum()
    assert_close(1e6 * slope, 5e5 * (total("dense", x + step) - total("dense", x - step)), 1e-4)


@every_kind
def test_a_list_of_models(kind):
    agree(lambda kind: moments(ModelListGP(build(kind), build(kind)).posterior(X_NEW)), kind)
