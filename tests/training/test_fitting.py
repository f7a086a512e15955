"""The optimum that `fit` finds."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from gpytorch_st.approximations import VecchiaKernel
from gpytorch_st.kernels import GneitingKernel
from gpytorch_st.training import ExactMarginalLogLikelihood, fit

pytestmark = pytest.mark.filterwarnings("error:The fit")


def vecchia(num_neighbors=10, **options):
    return VecchiaKernel(ScaleKernel(GneitingKernel(**options)), num_neighbors=num_neighbors)


def raw_slopes(model):
    objective = ExactMarginalLogLikelihood(model.likelihood, model)
    value = objective(model(*model.train_inputs), model.train_targets)
    return torch.cat([g.flatten() for g in torch.autograd.grad(value, list(model.parameters()))])


def test_the_optimum_matches_scipy_on_a_likelihood_in_numpy(build, field):
    x, y = field(12, 8)
    distance, lag = cdist(x[:, :2], x[:, :2]), cdist(x[:, 2:], x[:, 2:])

    def loss(theta):
        (noise, scale, a, c), (alpha, gamma, delta, mean) = np.exp(theta[:4]), theta[4:]
        t = a * lag ** (2 * alpha) + 1
        r = c * distance / t ** (gamma / 2)
        root = linalg.cholesky(scale * (1 + r) * np.exp(-r) / t ** (delta + gamma) + noise * np.eye(len(y)))
        white = linalg.solve_triangular(root, y.numpy() - mean, trans="T")
        return np.mean(white**2 / 2 + np.log(root.diagonal())) + np.log(2 * np.pi) / 2

    bounds = [(np.log(1e-4), 5)] + [(-9, 9)] * 3 + [(1e-3, 1), (0, 1), (0, 50), (-9, 9)]
    start = [-2, 0.7, -1, 1.6, 0.6, 0.6, 0.4, 3]
    expected = optimize.minimize(loss, start, method="SLSQP", bounds=bounds, options={"ftol": 1e-13})
    result = fit(build(x, y))
    assert result.converged
    assert result.objective == pytest.approx(-expected.fun, abs=1e-6)
    found = {name.split(".")[-1]: value.item() for name, value in result.parameters.items()}
    values = [
        found[name] for name in ("noise", "outputscale", "a", "c", "alpha", "gamma", "delta", "constant")
    ]
    np.testing.assert_allclose(values, [*np.exp(expected.x[:4]), *expected.x[4:]], rtol=0.02, atol=1e-6)


@pytest.mark.parametrize(
    "kernel",
    [
        vecchia,
        lambda: ScaleKernel(GneitingKernel(advection=True)),
        lambda: ScaleKernel(MaternKernel(ard_num_dims=3)),
        lambda: ScaleKernel(RBFKernel(active_dims=(0, 1)) * MaternKernel(0.5, active_dims=(2,))),
    ],
)
def test_forecasts_do_not_depend_on_units(build, field, kernel):
    x, y = field()
    new = x[-15:] + torch.tensor([0.02, 0.0, 1.0])
    forecasts = []
    for space, time, unit, origin in ((1.0, 1.0, 1.0, 0.0), (1e3, 86400.0, 50.0, 273.0)):
        factors = torch.tensor([space, space, time])
        model = build(x * factors, origin + unit * y, kernel())
        assert fit(model).converged
        mean, sd = model.forecast(new * factors)
        forecasts.append(((mean - origin) / unit, sd / unit))
    torch.testing.assert_close(*forecasts, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_collinear_covariates_in_raw_units_fit_like_orthonormal_ones(build, field, dtype):
    x, y = field(16, 12)
    common = torch.randn(len(x), 4).double() @ torch.randn(4, 39).double()
    raw = (common + 0.02 * torch.randn(len(x), 39) + 10) * torch.logspace(-3, 6, 39)
    tidy = torch.linalg.qr(raw - raw.mean(0)).Q
    raw = torch.column_stack([raw, raw[:, 20] + 3 * raw[:, 21]])
    y = y + tidy @ torch.randn(39).double() * 10
    results = []
    for covariates, kind in ((raw, dtype), (tidy, torch.float64)):
        inputs = torch.column_stack([x, covariates]).to(kind)
        mean = gpytorch.means.LinearMean(inputs.size(1))
        model = build(inputs, y.to(kind), vecchia(active_dims=(0, 1, 2)), mean)
        results.append((fit(model), model.mean_module(inputs).double()))
    (first, first_mean), (second, second_mean) = results
    assert first.converged and first.evaluations < 100
    assert first.objective == pytest.approx(second.objective, abs=1e-4)
    torch.testing.assert_close(first_mean, second_mean, atol=0.01, rtol=0)


def test_a_mean_that_is_not_linear_in_its_parameters(build, field):
    class Wave(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.shape = torch.nn.Parameter(torch.tensor([1.0, 0.0, 0.0]))

        def forward(self, x):
            return self.shape[0] * torch.sin(x[:, 2] + self.shape[1]) + self.shape[2]

    x, y = field()
    model = build(x, y + 20 * torch.sin(x[:, 2] + 0.5), mean=Wave())
    assert fit(model).converged
    torch.testing.assert_close(model.mean_module(x), 3 + 20 * torch.sin(x[:, 2] + 0.5), atol=2, rtol=0)
    assert raw_slopes(model).abs().max() < 1e-3


AWKWARD = {
    "duplicates": lambda x, y: (x.repeat(2, 1), y.repeat(2) + 0.2 * torch.randn(2 * len(y))),
    "one time": lambda x, y: (x[:15], y[:15]),
    "one place": lambda x, y: (x[::15], y[::15]),
    "fewer rows than neighbours": lambda x, y: (x[10:18], y[10:18]),
    "float32": lambda x, y: (x.float(), y.float()),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_reach_the_dense_optimum(build, field, case):
    x, y = AWKWARD[case](*field(15, 1 if case == "duplicates" else 12 if case == "one place" else 2))
    model, dense = build(x, y, vecchia(30)), build(x.double(), y.double())
    result = fit(model)
    assert result.converged
    assert result.objective == pytest.approx(fit(dense).objective, abs=1e-5)
    for found, expected in zip(model.forecast(x + 0.01), dense.forecast(x.double() + 0.01), strict=True):
        torch.testing.assert_close(found, expected.to(x.dtype), atol=0.01, rtol=0)


@pytest.mark.parametrize("rows", [1, 30])
def test_constant_targets_are_forecast(build, field, rows):
    x = field()[0][:rows]
    model = build(x, torch.full((rows,), 7.0).double(), vecchia())
    assert fit(model).converged
    torch.testing.assert_close(model.forecast(x + 0.1)[0], model.train_targets)


def test_bounded_parameters_reach_their_bounds(build, field):
    kernel = GneitingKernel(c_constraint=Interval(0.1, 2.0), gamma_constraint=Interval(0.0, 0.125))
    model = build(
        *field(), ScaleKernel(kernel), likelihood=GaussianLikelihood(noise_constraint=GreaterThan(1))
    )
    model.mean_module = gpytorch.means.ConstantMean(constant_constraint=LessThan(-1.0)).double()
    model.covar_module.outputscale = 1.0
    model.covar_module.raw_outputscale.requires_grad_(False)
    for name, value in (("a", 0.4), ("alpha", 0.6), ("delta", 0.0)):
        setattr(kernel, name, value)
        getattr(kernel, f"raw_{name}").requires_grad_(False)
    assert fit(model).converged
    assert model.likelihood.noise.item() >= 1
    assert model.mean_module.constant.item() == pytest.approx(-1, abs=1e-6)
    assert min(kernel.gamma.item(), 0.125 - kernel.gamma.item()) == pytest.approx(0, abs=1e-7)
    assert 0.1 <= kernel.c.item() <= 2


def test_priors_and_fixed_noise_enter_the_optimum(build, field):
    x, y = field()
    kernel = GneitingKernel(c_prior=gpytorch.priors.NormalPrior(9.0, 0.1))
    mean = gpytorch.means.ConstantMean(constant_prior=gpytorch.priors.NormalPrior(0.0, 0.01))
    model = build(x, y, ScaleKernel(kernel), mean, FixedNoiseGaussianLikelihood(torch.full_like(y, 0.1)))
    assert fit(model).converged
    assert (kernel.c.item(), mean.constant.item()) == pytest.approx((9, 0), abs=0.1)
    assert raw_slopes(model).abs().max() < 3e-3


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, lambda kernel: VecchiaKernel(kernel, 60)])
def test_a_batch_fits_like_its_members(build, field, wrap):
    x, y = field(10, 6)
    y, shape = torch.stack([y, 100 * field(10, 6)[1].flip(0)]), torch.Size([2])
    kernel = ScaleKernel(MaternKernel(ard_num_dims=3, batch_shape=shape), batch_shape=shape)
    mean, likelihood = gpytorch.means.ConstantMean(batch_shape=shape), GaussianLikelihood(batch_shape=shape)
    together = fit(build(x, y, wrap(kernel), mean, likelihood))
    apart = [fit(build(x, member, ScaleKernel(MaternKernel(ard_num_dims=3)))).objective for member in y]
    assert together.converged
    assert together.objective == pytest.approx(np.mean(apart), abs=1e-5)
