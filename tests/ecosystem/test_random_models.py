"""Randomly drawn models agree with the dense GP once the approximation leaves nothing out."""

import copy
import functools
import random

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means

import gpytorch_st as gst

ROWS, COLUMNS = 12, 4


class Forward:
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Gaussian(Forward, gpytorch.models.ExactGP):
    pass


class Laplace(Forward, gst.LaplaceGP):
    pass


def draw_kernel(rng, columns, depth):
    """A kernel for inputs with this many columns."""
    active = rng.sample(range(columns), rng.randint(1, columns)) if rng.random() < 0.6 else None
    own = len(active) if active else columns
    if depth and rng.random() < 0.75:
        parts = [draw_kernel(rng, own, depth - 1) for _ in range(2)]
        kernel = rng.choice([kernels.AdditiveKernel, kernels.ProductKernel])(*parts)
        kernel.active_dims = None if active is None else torch.tensor(active)
    else:
        ard = {"ard_num_dims": rng.choice([None, own]), "active_dims": active}
        choices = [
            lambda: kernels.MaternKernel(rng.choice([1.5, 2.5]), **ard),
            lambda: kernels.RBFKernel(**ard),
            lambda: kernels.RQKernel(**ard),
            lambda: kernels.PeriodicKernel(active_dims=active),
            lambda: kernels.LinearKernel(active_dims=active),
            lambda: kernels.ConstantKernel(active_dims=active),
        ]
        gneiting = functools.partial(gst.GneitingKernel, active_dims=active, time_dim=rng.randrange(own))
        choices += [lambda: gneiting(nu=rng.choice([0.5, 0.8, 1.5]))] * 3 * (own > 1)
        kernel = rng.choice(choices)()
    return kernels.ScaleKernel(kernel) if rng.random() < 0.5 else kernel


def draw_model(rng, x):
    signal = torch.sin(4 * x).sum(1) / 2
    noise = 0.05 + torch.rand_like(signal)
    name = rng.choice(["gaussian", "fixed", "fixed and learned", "bernoulli", "poisson"])
    if name == "bernoulli":
        model = Laplace(x, (signal > signal.median()).double(), likelihoods.BernoulliLikelihood())
    elif name == "poisson":
        model = Laplace(x, torch.poisson(signal.exp()), gst.PoissonLikelihood())
    elif name == "gaussian":
        model = Gaussian(x, signal, likelihoods.GaussianLikelihood())
    else:
        model = Gaussian(x, signal, likelihoods.FixedNoiseGaussianLikelihood(noise, name != "fixed"))
    model.mean_module = rng.choice([means.ZeroMean, means.ConstantMean, lambda: means.LinearMean(COLUMNS)])()
    model.covar_module = draw_kernel(rng, COLUMNS, 2)
    if isinstance(model, Laplace):
        # Without noise, the covariance must have full rank by itself.
        model.covar_module = kernels.AdditiveKernel(model.covar_module, kernels.MaternKernel(1.5))
    model.double()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return model


def wrap(rng, base, x):
    kind = rng.choice(["vecchia", "fitc", "vif"])
    if kind == "fitc":
        return gst.FITCKernel(base, x)
    options = {
        "num_neighbors": ROWS,
        "neighbors": rng.choice(["correlation", "euclidean", "conditional"]),
        "ordering": rng.choice(["time", "time_random", "random", "maxmin", "none"]),
    }
    options = rng.choice([options, options, {"num_neighbors": ROWS}])
    if kind == "vif":
        return gst.VIFKernel(base, torch.rand(3, COLUMNS, dtype=x.dtype), **options)
    return gst.VecchiaKernel(base, **options)


def dense_reference(model, new):
    """The objective and the latent moments, by Newton's method on dense matrices, under autograd."""
    (x,), y, n = model.train_inputs, model.train_targets, ROWS
    points = torch.cat([x, new])
    with gpytorch.settings.lazily_evaluate_kernels(False):
        mean, k = model.mean_module(points), model.covar_module(points).to_dense()

    def log_likelihood(f):
        return model.likelihood.forward(f).log_prob(y).sum()

    f, weights = mean[:n] + torch.zeros_like(y, requires_grad=True), None
    for _ in range(25 if isinstance(model, Laplace) else 2):
        (slope,) = torch.autograd.grad(log_likelihood(f), f, create_graph=True)
        curvature = -torch.autograd.grad(slope.sum(), f, create_graph=True)[0]
        noisy = k[:n, :n] + torch.diag(1 / curvature)
        weights = torch.linalg.solve(noisy, f - mean[:n] + slope / curvature)
        f = mean[:n] + k[:n, :n] @ weights
    value = log_likelihood(f) - 0.5 * (weights @ (f - mean[:n]) + noisy.logdet() + curvature.log().sum())
    covariance = k[n:, n:] - k[n:, :n] @ torch.linalg.solve(noisy, k[:n, n:])
    return value / n, mean[n:] + k[n:, :n] @ weights, covariance.diagonal()


def gradients(value, model):
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.autograd.grad(value, learned, materialize_grads=True)


@pytest.mark.parametrize("seed", range(100))
def test_objective_gradient_and_prediction_are_the_dense_ones(seed):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    x, new = torch.rand(ROWS + 3, COLUMNS, dtype=torch.float64).split([ROWS, 3])
    dense = draw_model(rng, x)
    model = copy.deepcopy(dense)
    model.covar_module = wrap(rng, model.covar_module, x)
    kind = gst.LaplaceMarginalLogLikelihood if isinstance(model, Laplace) else gst.ExactMarginalLogLikelihood
    value = kind(model.likelihood, model)(model(x), model.train_targets)
    slopes, prediction = gradients(value, model), model.eval()(new)
    wanted, *moments = dense_reference(dense, new)
    torch.testing.assert_close(
        (value, slopes, [prediction.mean, prediction.variance]),
        (wanted, gradients(wanted, dense), moments),
        atol=1e-5,
        rtol=1e-5,
    )
