"""Second derivatives equal the dense model's, or are refused on every route."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from torch.autograd import forward_ad, functional

import gpytorch_st as gst
from gpytorch_st._autograd import first_order_only
from gpytorch_st.operators import vif as streamed

GENERATOR = torch.Generator().manual_seed(0)
PLACES = torch.rand(4, 2, generator=GENERATOR, dtype=torch.float64)
X = torch.column_stack([PLACES.repeat(4, 1), torch.arange(4).repeat_interleave(4) / 2])
Y = torch.randn(len(X), generator=GENERATOR, dtype=torch.float64)

KERNELS = {
    "gneiting": lambda: gst.GneitingKernel(advection=True),
    "learned nu": lambda: gst.GneitingKernel(1.8, learn_nu=True),
    "rbf": lambda: RBFKernel(ard_num_dims=3),
    "rational": RQKernel,
    "product": lambda: RBFKernel(active_dims=[0, 1]) * RBFKernel(active_dims=[2]),
}
WRAPPERS = {
    "vecchia": lambda kernel: gst.VecchiaKernel(kernel, len(X)),
    "fitc": lambda kernel: gst.FITCKernel(kernel, inducing_points=X.clone()),
    "vif": lambda kernel: gst.VIFKernel(kernel, inducing_points=X[::5] + 0.1, num_neighbors=len(X)),
}


class Model(gpytorch.models.ExactGP):
    def __init__(self, kernel):
        super().__init__(X, Y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = kernel
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


def raw_parameters(model):
    return [parameter for name, parameter in model.named_parameters() if "raw_" in name]


def gradient(value, inputs, create_graph):
    parts = torch.autograd.grad(value, inputs, retain_graph=True, create_graph=create_graph)
    return torch.cat([part.flatten() for part in parts])


def hessian(value, inputs):
    return torch.stack([gradient(slope, inputs, False) for slope in gradient(value, inputs, True)])


def likelihood(model):
    return gst.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y)


def differences(function, inputs, step=1e-5):
    """The Hessian from central differences of ordinary gradients."""
    rows = []
    for entry in (entry for tensor in inputs for entry in tensor.data.view(-1)):
        ends = []
        for move in (step, -2 * step):
            entry += move
            ends.append(gradient(function(), inputs, False))
        entry += step
        rows.append((ends[0] - ends[1]) / (2 * step))
    return torch.stack(rows)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_hessian_of_the_likelihood_is_the_dense_one(kernel, wrapper):
    dense, model = (Model(wrap(ScaleKernel(KERNELS[kernel]()))) for wrap in (lambda k: k, WRAPPERS[wrapper]))
    wanted = differences(lambda: likelihood(dense), raw_parameters(dense))
    with gpytorch.settings.trace_mode(kernel == "product"):
        value = likelihood(model)
    torch.testing.assert_close(hessian(value, raw_parameters(model)), wanted, atol=1e-5, rtol=0)


def test_a_single_lengthscale_is_refused_where_gpytorch_would_disagree():
    model = Model(WRAPPERS["vecchia"](KERNELS["product"]()))
    with pytest.raises(NotImplementedError, match="second derivatives.*trace_mode"):
        hessian(likelihood(model), raw_parameters(model))


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_hessian_of_a_prediction_is_the_dense_one(kernel, wrapper):
    point, found = torch.tensor([[0.4, 0.5, 1.7]], dtype=torch.float64, requires_grad=True), []
    for wrap in (lambda k: k, WRAPPERS[wrapper]):
        model = Model(wrap(ScaleKernel(KERNELS[kernel]()))).eval()
        # The dense model's own second derivatives in a single lengthscale are right only in trace mode.
        traced = not found or kernel == "product"
        with gpytorch.settings.detach_test_caches(False), gpytorch.settings.trace_mode(traced):
            prediction = model(point)
            value = (prediction.mean + prediction.variance).sum()
        found.append(hessian(value, [point, *raw_parameters(model)]))
    torch.testing.assert_close(found[1], found[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize("recomputed", [False, True])
@pytest.mark.parametrize("kind", ["vecchia", "fitc", "vif"])
def test_hessian_of_a_coarse_approximation_matches_differences(kind, recomputed, path, monkeypatch):
    if recomputed:
        monkeypatch.setattr(streamed, "_MAX_KEPT_FEATURES", 0)
    base, points = ScaleKernel(gst.GneitingKernel()), X[::5] + 0.1
    if kind == "vecchia":
        model = Model(gst.VecchiaKernel(base, 3))
    elif kind == "fitc":
        model = Model(gst.FITCKernel(base, inducing_points=points))
    else:
        model = Model(gst.VIFKernel(base, inducing_points=points, num_neighbors=3))
    inputs = [parameter.requires_grad_() for parameter in model.parameters()]
    with model.covar_module.hold_neighbors():
        found = hessian(likelihood(model), inputs)
        torch.testing.assert_close(found, differences(lambda: likelihood(model), inputs), atol=1e-6, rtol=0)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.2])
def test_curvature_at_zero_distance(nu):
    kernel, origin = gst.GneitingKernel(nu).double(), torch.zeros(1, 2, dtype=torch.float64)
    found = functional.hessian(lambda x: kernel(x, origin).to_dense().sum(), origin.clone())
    assert found[0, 0, 0, 0].item() == pytest.approx(-1 / (2 * (nu - 1)))


@first_order_only("a cube")
class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 3 * x**2
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


def cube_and_square(x):
    return (Cube.apply(x) + x**2).sum()


@pytest.mark.parametrize(
    "route",
    [
        lambda x: gradient(cube_and_square(x), [x], True).sum().backward(),
        lambda x: hessian(cube_and_square(x), [x]),
        lambda x: functional.hessian(cube_and_square, x),
        lambda x: functional.hvp(cube_and_square, x, x),
        lambda x: functional.jvp(cube_and_square, x, x),
    ],
)
def test_a_first_order_function_refuses_second_derivatives(route):
    x = torch.tensor([1.0, 2.0], requires_grad=True)
    assert gradient(cube_and_square(x), [x], True).tolist() == [5.0, 16.0]
    with pytest.raises(NotImplementedError, match="second derivatives of a cube"):
        route(x)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_forward_mode_is_refused(wrapper):
    model = Model(WRAPPERS[wrapper](ScaleKernel(MaternKernel()))).eval()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="Forward-mode"):
        model(forward_ad.make_dual(X[:1] + 0.1, torch.ones_like(X[:1]))).mean.sum()
