import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RQKernel, ScaleKernel
from sklearn.metrics.pairwise import haversine_distances

import gpytorch_st as gst
from gpytorch_st.kernels import AnisotropicKernel
from tests.laplace import models as laplace
from tests.support import Model, assert_close, gneiting, network, objective, predict


def globe(n, seed=0):
    """Longitudes, latitudes and times, with both poles and both sides of the date line."""
    u = torch.rand(n, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    x = torch.column_stack([360 * u[:, 0] - 180, (2 * u[:, 1] - 1).asin().rad2deg(), (4 * u[:, 2]).floor()])
    x[:4, :2] = torch.tensor([[10.0, 90.0], [-50.0, -90.0], [179.9, 3.0], [-179.9, 3.0]])
    x[:4, 2] += seed / 8
    return x


def far(**options):
    return gneiting(values={"c": 1 / 4000}, **options)


def matern(length=5000.0, **options):
    return MaternKernel(1.5, **options).initialize(lengthscale=length)


X, X_NEW, INDUCING = globe(40), globe(7, 1), globe(9, 2)
Y = torch.sin(X[:, 1] / 30 + X[:, 2])
KERNELS = {
    "gneiting": lambda: gst.SphereKernel(far()),
    "drift": lambda: gst.SphereKernel(far(velocity=[300.0, -200.0, 100.0])),
    "scaled": lambda: ScaleKernel(gst.SphereKernel(matern(), active_dims=[0, 1])),
    "sum": lambda: gst.SphereKernel(far()) + ScaleKernel(gst.SphereKernel(matern(active_dims=[0, 1, 2]))),
    "product": lambda: (
        gst.SphereKernel(RQKernel().initialize(lengthscale=0.7), 1, 0, 1.0, active_dims=[1, 0])
        * PeriodicKernel(active_dims=[2]).initialize(period_length=3.3)
        + LinearKernel(active_dims=[1]).initialize(variance=1e-4)
    ),
    "anisotropic": lambda: AnisotropicKernel(far(), degrees=True).initialize(log_matrix=torch.arange(5) / 9),
    "flat": lambda: AnisotropicKernel(matern(80.0), (1, 0)).initialize(log_matrix=torch.tensor([0.3, -0.5])),
    "two radii": lambda: gst.SphereKernel(far()) + gst.SphereKernel(matern(2.0), radius=1.0),
}
WRAPPERS = {
    "vecchia": lambda base: gst.VecchiaKernel(base, 50),
    "vif": lambda base: gst.VIFKernel(base, INDUCING, 50),
}


def test_distances_are_chords():
    angles = haversine_distances(np.radians(X[:, [1, 0]].numpy()))
    kernel = gst.SphereKernel(MaternKernel(0.5).double().initialize(lengthscale=4096.0))
    expected = np.exp(-2 * 6371 * np.sin(angles / 2) / 4096)
    np.testing.assert_allclose(kernel(X[:, :2]).to_dense().detach(), expected, atol=1e-7)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("name", KERNELS)
def test_all_neighbours_give_the_exact_gp(name, wrapper, path):
    exact, model = Model(X, Y, KERNELS[name]()), Model(X, Y, WRAPPERS[wrapper](KERNELS[name]()))
    assert_close(objective(model), objective(exact))
    assert_close(predict(model, X_NEW), predict(exact, X_NEW))
    assert_close(model.covar_module(X).diagonal(), exact.covar_module(X, diag=True))


def test_fitc_laplace_and_the_forecast_objective_equal_the_plain_kernel():
    results, counts = [], (Y + 1).exp().floor()
    for wrap in (lambda base: base, WRAPPERS["vecchia"], lambda base: gst.FITCKernel(base, X)):
        model = laplace.Model(X, counts, gst.PoissonLikelihood(), wrap(KERNELS["sum"]()))
        results.append((laplace.objective(model), predict(model, X_NEW)[:2]))
    assert_close(results[1], results[0], 1e-7)
    assert_close(results[2], results[0], 1e-6)
    models = Model(X, Y, KERNELS["sum"]()), Model(X, Y, WRAPPERS["vecchia"](KERNELS["sum"]()))
    assert_close(*(gst.ForecastLogLikelihood(m.likelihood, m)(m(X), Y) for m in models))


def test_derivatives_in_the_degrees():
    grads = []
    for wrap in (lambda base: base, WRAPPERS["vecchia"]):
        x = X_NEW[4:].clone().requires_grad_()
        grads.append(torch.autograd.grad(predict(Model(X, Y, wrap(KERNELS["gneiting"]())), x)[0].sum(), x))
    assert_close(*grads)


def test_a_place_is_the_same_however_it_is_written():
    x = torch.tensor(
        [[180.0, 5, 0], [-180, 5, 0], [20, 90, 0], [-70, 90, 0], [-10, 0, 0], [350, 0, 0]]
    ).double()
    model = laplace.Model(x, torch.ones(6), gst.PoissonLikelihood(), gst.VecchiaKernel(KERNELS["gneiting"]()))
    assert gst.explain(model).rows == 3


@pytest.mark.parametrize("backend", ["tree", "torch"])
def test_the_search_is_exact(backend):
    x, kernel = globe(300), KERNELS["sum"]().double()
    x[:, 2] += torch.rand(300)
    dense = kernel(x).to_dense().detach()
    expected = dense.tril(-1).topk(5).indices
    assert torch.equal(gst.ordered_neighbors(x, kernel, 5, backend)[5:], expected[5:])


def test_a_network_takes_the_fast_path():
    x, y = network(37, 30)
    x[:, :2] = x[:, :2] * 40 + torch.tensor([160, 10])
    explanation = gst.explain(Model(x, y, gst.VecchiaKernel(KERNELS["sum"](), 10)))
    assert explanation.evaluation == "compiled formula" and explanation.shared
    assert "time is column 2" in str(explanation)


@pytest.mark.parametrize("approximation", ["vecchia", "vif"])
def test_a_fit_finds_the_range_with_either_convention(approximation):
    x = globe(700)
    y = gst.simulate(gst.SphereKernel(gneiting(values={"c": 1 / 1500})), x, seed=0) + 0.2 * torch.randn(700)
    ranges = []
    for points in (x, torch.column_stack([x[:, 0] % 360, x[:, 1:]])):
        base = gst.SphereKernel(ScaleKernel(gst.GneitingKernel()))
        inducing = gst.sts_kmeans(x, 20, lon_lat=(0, 1))
        kernel = (
            gst.VecchiaKernel(base, 15) if approximation == "vecchia" else gst.VIFKernel(base, inducing, 10)
        )
        model = Model(points, y, kernel)
        gst.fit(model, progress=False)
        ranges.append(1 / base.base_kernel.base_kernel.c.item())
    assert ranges[0] == pytest.approx(1500, rel=0.25) and ranges[1] == pytest.approx(ranges[0], rel=1e-3)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model.train()))):
        assert_close(predict(twin, X_NEW)[0], predict(model, X_NEW)[0])


@pytest.mark.parametrize("choose", [gst.kmeans, gst.sts_kmeans])
def test_inducing_points_are_clustered_across_the_date_line(choose):
    x = torch.tensor([[179.0, 0.0], [-179.0, 0.0], [-1.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
    for points in (x, torch.nn.functional.pad(x, (0, 1))):
        longitudes = choose(points, 2, lon_lat=(0, 1))[:, 0].abs().sort().values
        assert longitudes.tolist() == pytest.approx([0, 180], abs=1e-9)


@pytest.mark.parametrize("wrap", [lambda base: base, gst.VecchiaKernel])
def test_bad_input_is_refused(wrap):
    with pytest.raises(ValueError, match="between -90 and 90.*lon_dim"):
        objective(Model(X[:, [1, 0, 2]], Y, wrap(KERNELS["gneiting"]())))
    with pytest.raises(ValueError, match="must differ, and be among the inputs' 3"):
        objective(Model(X, Y, wrap(gst.SphereKernel(far(), lat_dim=3))))
    with pytest.raises(ValueError, match="radius"):
        gst.SphereKernel(far(), radius=0)
    with pytest.raises(RuntimeError, match="outermost"), gpytorch.settings.lazily_evaluate_kernels(False):
        gst.SphereKernel(gst.VecchiaKernel(far()))(X)
