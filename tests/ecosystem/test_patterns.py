"""The patterns of GPyTorch's example notebooks: the table in docs/ecosystem.md, row by row."""

import copy

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import IndexKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, UniformPrior

import gpytorch_st as gst
from tests.ecosystem.pairs import KINDS, X_NEW, X, Y, agree, exact, moments

ALL = torch.cat([X, X_NEW])


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(autouse=True)
def double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


class Model(gpytorch.models.ExactGP):
    def __init__(self, kernel, x=X, y=Y, likelihood=None, covariance=lambda self, x: self.covar_module(x)):
        super().__init__(x, y, likelihood or likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.covariance = covariance

    def forward(self, *inputs):
        return MultivariateNormal(self.mean_module(inputs[0]), self.covariance(self, *inputs))


def matern():
    return ScaleKernel(MaternKernel(1.5))


def objective(model, mll=gpytorch.mlls.ExactMarginalLogLikelihood):
    return mll(model.likelihood, model.train())(model(*model.train_inputs), model.train_targets)


def results(model, *new):
    value = objective(model)
    slopes = torch.autograd.grad(value.sum(), list(model.parameters()), materialize_grads=True)
    return value, slopes, moments(model.eval()(*(new or [X_NEW])))


BASES = {
    "spectral mixture": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=3),
    "spectral delta": lambda: ScaleKernel(kernels.SpectralDeltaKernel(3, num_deltas=40)),
    "fourier features": lambda: ScaleKernel(kernels.RFFKernel(40, num_dims=3)),
    "keops": lambda: ScaleKernel(kernels.keops.MaternKernel(1.5)),
    "grid": lambda: kernels.GridKernel(MaternKernel(1.5), [torch.linspace(0, 1, 4)] * 3),
    "fixed interpolation": lambda: kernels.GridInterpolationKernel(RBFKernel(), 8, 3, [(-0.5, 1.5)] * 3),
    "additive": lambda: MaternKernel(0.5, active_dims=[0]) + MaternKernel(0.5, active_dims=[1, 2]),
    "unread column": lambda: ScaleKernel(MaternKernel(active_dims=[0]) * MaternKernel(0.5, active_dims=[1])),
}


@pytest.mark.parametrize("base", BASES)
def test_base_kernels(kind, base):
    def work(kind):
        kernel = BASES[base]()
        if base != "spectral mixture":
            kernel.apply(lambda k: k.initialize(lengthscale=0.2) if hasattr(k, "raw_lengthscale") else None)
        return results(Model(exact(kind, kernel, ALL)))

    agree(work, kind, 1e-4)


def test_distributional_inputs(kind):
    x, new = (torch.cat([points, points - 3], -1) for points in (X, X_NEW))

    def work(kind):
        base = ScaleKernel(kernels.GaussianSymmetrizedKLKernel())
        return results(Model(exact(kind, base, torch.cat([x, new])), x), new)

    agree(work, kind, 1e-4)


@pytest.mark.parametrize(
    "base",
    [
        lambda: kernels.GridInterpolationKernel(RBFKernel(), 8, 3),
        lambda: kernels.InducingPointKernel(RBFKernel(), X[:4], likelihoods.GaussianLikelihood()),
    ],
)
def test_other_approximations_are_refused(kind, base):
    with pytest.raises(ValueError, match="Wrap its base_kernel"):
        exact(kind, ScaleKernel(base()))


@pytest.mark.parametrize("base", [kernels.RBFKernelGrad, lambda: kernels.MultitaskKernel(RBFKernel(), 2)])
def test_several_outputs_for_each_input_are_refused(kind, base):
    with pytest.raises(ValueError, match="IndexKernel"):
        exact(kind, base())(X)


def test_a_multitask_prior_is_refused(kind):
    kernel = exact(kind, MaternKernel(batch_shape=torch.Size([2])))
    with pytest.raises(RuntimeError, match="from_batch_mvn"):
        prior = MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(torch.zeros(2, 14), kernel(X)))
        likelihoods.MultitaskGaussianLikelihood(2)(prior).log_prob(torch.zeros(14, 2))


def test_dirichlet_classification(kind):
    def work(kind):
        likelihood = likelihoods.DirichletClassificationLikelihood(
            torch.arange(14) % 3, learn_additional_noise=True, dtype=torch.float64
        )
        batch = torch.Size([3])
        kernel = exact(kind, ScaleKernel(MaternKernel(1.5, batch_shape=batch), batch_shape=batch), ALL)
        model = Model(kernel, X, likelihood.transformed_targets, likelihood)
        model.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
        return results(model)

    agree(work, kind, 1e-5)


def test_model_lists(kind):
    def work(kind):
        both = gpytorch.models.IndependentModelList(
            *(Model(exact(kind, matern(), ALL), X[:n], Y[:n]) for n in (9, 14))
        )
        mll = gpytorch.mlls.SumMarginalLogLikelihood(both.likelihood, both)
        value = mll(both(*both.train_inputs), both.train_targets)
        return value, [moments(one) for one in both.eval()(X_NEW, X_NEW)]

    agree(work, kind)


def test_tasks_as_a_second_input(kind):
    tasks = (torch.arange(18) % 2).unsqueeze(1)

    def work(kind):
        base = IndexKernel(2, active_dims=[0]) * MaternKernel(1.5, active_dims=[1, 2, 3])
        kernel = exact(kind, base, torch.cat([tasks, ALL], -1)) if kind != "vif" else None
        kernel = kernel or gst.VIFKernel(base, torch.cat([tasks, ALL], -1)[:3], 40)
        model = Model(
            kernel, (X, tasks[:14]), covariance=lambda m, x, i: m.covar_module(torch.cat([i, x], -1))
        )
        return results(model, X_NEW, tasks[14:])

    agree(work, kind, 1e-5)


@pytest.mark.parametrize(
    "combine",
    [
        lambda ours, other: ours.mul(other),
        lambda ours, other: other.mul(ours),
        lambda ours, other: other * ours,
        lambda ours, other: other.to_dense() * ours,
        lambda ours, other: ours + other,
        lambda ours, other: other + ours,
        lambda ours, other: ours + ours,
        lambda ours, other: 2 * ours,
        lambda ours, other: ours / torch.tensor(2.0),
        lambda ours, other: ours.expand(2, *ours.shape).sum(-3),
        lambda ours, other: ours.expand(2, *ours.shape).prod(-3),
    ],
)
def test_combinations_in_forward_are_refused(kind, combine):
    model = Model(exact(kind, matern()), covariance=lambda m, x: combine(m.covar_module(x), RBFKernel()(x)))
    for work in (
        objective,
        lambda m: objective(m, gst.ExactMarginalLogLikelihood),
        lambda m: m.eval()(X_NEW),
    ):
        with pytest.raises(RuntimeError, match="inside"):
            work(model)


def test_deep_kernels(kind):
    def work(kind):
        network, bounds = torch.nn.Linear(3, 3), gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0)
        kernel = exact(kind, matern(), bounds(network(X)).detach())
        model = Model(kernel, covariance=lambda m, x: m.covar_module(m.features(x)))
        model.features = torch.nn.Sequential(network, bounds)
        value, _, (mean, variance, _) = results(model)
        return value, mean, variance

    agree(work, kind, 1e-5)


def test_fast_variances_samples_and_metrics(kind):
    def work(kind):
        model, noise, y = Model(exact(kind, matern(), ALL)).eval(), torch.randn(5, 4), Y[:4]
        with settings.fast_pred_var(), settings.fast_pred_samples():
            prediction = model.likelihood(model(X_NEW))
        names = "negative_log_predictive_density", "mean_standardized_log_loss", "quantile_coverage_error"
        scores = [getattr(gpytorch.metrics, name)(prediction, y) for name in names]
        with settings.ciq_samples():
            assert model(X_NEW).rsample(torch.Size([2])).isfinite().all()
        return scores, prediction.confidence_region(), prediction.rsample(base_samples=noise)

    agree(work, kind, 1e-5)


def test_the_leave_one_out_objective(kind):
    agree(
        lambda kind: objective(Model(exact(kind, matern())), gpytorch.mlls.LeaveOneOutPseudoLikelihood), kind
    )


def test_keywords_for_the_kernel_are_refused(kind):
    with pytest.raises(TypeError, match="attribute of base_kernel"):
        exact(kind, matern())(X, power=2)


def with_priors(kind, gneiting):
    prior = UniformPrior(0.1, 2.0)
    inner = (
        gst.GneitingKernel(c_prior=prior, advection=True)
        if gneiting
        else MaternKernel(1.5, lengthscale_prior=prior)
    )
    base = ScaleKernel(inner, outputscale_prior=GammaPrior(2.0, 1.0))
    return Model(exact(kind, base, ALL))


@pytest.mark.parametrize("gneiting", [False, True])
def test_a_batch_of_draws_predicts_as_each_draw_does(kind, gneiting):
    model = with_priors(kind, gneiting)
    draws = {name: prior.sample((2, *get(part).shape)) for name, part, prior, get, _ in model.named_priors()}
    model.pyro_load_from_samples(draws)
    together = moments(model.eval()(X_NEW.expand(2, -1, -1)))
    for k in range(2):
        one = with_priors("dense", gneiting)
        for (_, part, _, _, put), draw in zip(one.named_priors(), draws.values(), strict=True):
            put(part, draw[k])
        torch.testing.assert_close([m[k] for m in together], moments(one.eval()(X_NEW)), atol=1e-6, rtol=0)


@pytest.mark.parametrize("gneiting", [False, True])
def test_the_density_that_nuts_differentiates(kind, gneiting):
    pyro = pytest.importorskip("pyro")
    model = with_priors(kind, gneiting)
    sites = {name: get(part).shape for name, part, _, get, _ in model.named_priors()}

    def density(*values):
        def program():
            drawn = model.pyro_sample_from_prior()
            pyro.sample("y", drawn.likelihood(drawn(X)), obs=Y)

        given = pyro.condition(program, dict(zip(sites, values, strict=True)))
        return pyro.poutine.trace(given).get_trace().log_prob_sum()

    values = [torch.full(shape, 0.8, requires_grad=True) for shape in sites.values()]
    # Pyro's own hooks cannot take an undefined gradient.
    assert torch.autograd.gradcheck(density, values, check_undefined_grad=False)


class Mean(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model.eval()

    def forward(self, x):
        return self.model(x).mean


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("export", [torch.jit.trace, lambda module, x: torch.export.export(module, (x,))])
def test_tracing_is_refused(kind, export):
    with settings.debug(False), pytest.raises(RuntimeError, match="cannot be traced.*torch.save"):
        export(Mean(Model(exact(kind, matern()))), X_NEW)


def test_vmap_is_refused(kind):
    with settings.debug(False), pytest.raises(RuntimeError, match="vmap.*batch"):
        torch.vmap(Mean(Model(exact(kind, matern()))))(X_NEW.view(2, 2, 3))


def test_forward_mode_derivatives_in_the_targets_are_refused(kind):
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="autograd.grad"):
        Model(exact(kind, matern()), y=torch.autograd.forward_ad.make_dual(Y, Y)).eval()(X_NEW)


def test_settings_reach_the_base_kernel(kind):
    wrapper = exact(kind, base := ScaleKernel(gst.GneitingKernel()))
    wrapper.outputscale = 4.0
    assert base.outputscale.item() == wrapper.outputscale.item() == pytest.approx(4)
    assert wrapper.initialize(raw_outputscale=torch.tensor(1.0)) is wrapper and base.raw_outputscale == 1
    assert wrapper.raw_outputscale is base.raw_outputscale
    wrapper.register_constraint("raw_outputscale", gpytorch.constraints.GreaterThan(9.0))
    wrapper.register_prior("scale_prior", GammaPrior(2.0, 1.0), "outputscale")
    assert base.outputscale > 9 and len(list(base.named_priors())) == 1
    wrapper = exact(kind, base := RBFKernel())
    wrapper.lengthscale, wrapper.active_dims = 3.0, [0, 2]
    assert wrapper.lengthscale.item() == pytest.approx(3) and base.active_dims.tolist() == [0, 2]
    assert copy.deepcopy(wrapper).active_dims.tolist() == [0, 2]


def test_settings_at_the_wrong_level_name_the_right_one(kind):
    wrapper = exact(kind, matern())
    with pytest.raises(AttributeError, match=r"base_kernel\.base_kernel"):
        wrapper.nu = 0.5
    for kernel in (wrapper, wrapper.base_kernel):
        with pytest.raises(RuntimeError, match=r"base_kernel\.base_kernel\.lengthscale"):
            kernel.lengthscale = 2.0
    wrapper.base_kernel.nu = 0.5
    with pytest.raises(RuntimeError, match=r"base_kernel\.base_kernel\.nu"):
        wrapper(X)
