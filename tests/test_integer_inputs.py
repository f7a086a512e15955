"""Integer and boolean tensors give what the same numbers give as floats."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_st as gst
from tests.laplace.models import Model as Latent
from tests.support import Model, assert_close, gneiting

X = torch.cartesian_prod(torch.arange(4), torch.arange(3), torch.arange(6))
NOISE = torch.randn(len(X), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
COUNTS = (6 + 2 * torch.sin(0.7 * X).sum(1) + NOISE).round().long().clamp_min(0)
KERNELS = {
    "plain": lambda x: ScaleKernel(gst.GneitingKernel()),
    "rbf": lambda x: ScaleKernel(RBFKernel(ard_num_dims=3)),
    "vecchia": lambda x: gst.VecchiaKernel(ScaleKernel(gst.GneitingKernel()), 6),
    "fitc": lambda x: gst.FITCKernel(ScaleKernel(gst.GneitingKernel()), gst.kmeans(x, 10)),
    "vif": lambda x: gst.VIFKernel(ScaleKernel(gst.GneitingKernel()), gst.sts_kmeans(x, 10), 6),
}


def build(x, y, kernel, laplace=False, **options):
    kind, likelihood = (Latent, gst.PoissonLikelihood()) if laplace else (Model, None)
    model = kind(x.double(), y.double(), kernel=KERNELS[kernel](x), likelihood=likelihood, **options)
    model.set_train_data(x, y, strict=False)
    return model


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("laplace", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
def test_fit_takes_integer_inputs_and_targets_and_leaves_them_alone(kernel, laplace):
    model = build(X, COUNTS, kernel, laplace, mean=gpytorch.means.ZeroMean() if kernel == "vif" else None)
    twin = build(X.double(), COUNTS.double(), kernel, laplace, mean=type(model.mean_module)())
    result, expected = (gst.fit(each, max_iterations=4) for each in (model, twin))
    assert_close(result.parameters, expected.parameters)
    assert model.train_inputs[0] is X and model.train_targets is COUNTS


def test_fit_keeps_the_integers_of_a_model_that_indexes_with_them():
    class Indexed(Model):
        def forward(self, x):
            mean = torch.arange(4.0).double()[x[:, 0]]
            return gpytorch.distributions.MultivariateNormal(mean, self.covar_module(x.double()))

    model = Indexed(X.double(), COUNTS.double(), KERNELS["vecchia"](X))
    model.set_train_data(X, strict=False)
    twin = build(X.double(), (COUNTS - X[:, 0]).double(), "vecchia", mean=gpytorch.means.ZeroMean())
    assert gst.fit(model).objective == pytest.approx(gst.fit(twin).objective, abs=1e-4)


@pytest.mark.parametrize("x", [X, X.to(torch.uint8), X > 1, X + 1_700_000_000])
def test_the_kernel_takes_integers(x):
    expected = gneiting()(x.double()).to_dense()
    assert_close(gneiting()(x).to_dense(), expected, 1e-12)
    assert_close(gneiting()(x, x.double()).to_dense(), expected, 1e-12)
    assert_close(gneiting().float()(x).to_dense(), expected.float(), 1e-5)


@pytest.mark.parametrize("choose", [gst.kmeans, gst.sts_kmeans, gst.distributed.sts_kmeans])
@pytest.mark.parametrize("x", [X, X > 1])
def test_inducing_points_of_integers_are_floats(choose, x):
    assert_close(choose(x, 5), choose(x.double(), 5), 0)


@pytest.mark.parametrize("kernel", ["plain", "vecchia"])
def test_simulate_takes_integers(kernel):
    assert_close(gst.simulate(gneiting(), X, seed=0), gst.simulate(gneiting(), X.double(), seed=0))
    model, twin = build(X, COUNTS, kernel), build(X.double(), COUNTS.double(), kernel)
    assert_close(gst.simulate(model, X + 1, seed=0), gst.simulate(twin, X + 1.0, seed=0).double(), 1e-5)


@pytest.mark.parametrize(
    "kernel, laplace", [("plain", True), *((k, b) for k in ("vecchia", "fitc", "vif") for b in (False, True))]
)
def test_models_evaluate_and_predict_on_integers(kernel, laplace):
    found = []
    for x, y in ((X, COUNTS), (X.double(), COUNTS.double())):
        model = build(x, y, kernel, laplace, mean=gpytorch.means.ZeroMean())
        kind = gst.LaplaceMarginalLogLikelihood if laplace else gpytorch.mlls.ExactMarginalLogLikelihood
        value, posterior = kind(model.likelihood, model)(model(x), y), model.eval()(x[:5] + 1)
        found.append([value, posterior.mean, posterior.variance, gst.ordered_neighbors(x, gneiting(), 3)])
    assert_close(*found)
