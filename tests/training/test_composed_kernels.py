"""Fits of composed kernels recover simulated parameters, in any units."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, LinearKernel, MaternKernel, PeriodicKernel, RQKernel, ScaleKernel

import gpytorch_st as gst

NOISE = 0.05


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def network(places, days):
    space = torch.rand(places, 2, dtype=torch.float64).repeat(days, 1)
    return torch.column_stack([space, torch.arange(days).repeat_interleave(places)])


@torch.no_grad()
def draw(kernel, x):
    covariance = kernel.double()(x).to_dense() + NOISE * torch.eye(len(x))
    return torch.linalg.cholesky(covariance) @ torch.randn(len(x), dtype=torch.float64)


def gneiting(**options):
    return gst.GneitingKernel(**options).initialize(a=0.5, c=4.0)


def outputs(scales, correlation):
    points = network(12, 10)
    x = torch.column_stack([torch.arange(2).repeat_interleave(len(points)), points.repeat(2, 1)])
    tasks, scales = IndexKernel(2, active_dims=[0]), torch.tensor(scales)
    loadings = abs(correlation) ** 0.5 * torch.tensor([1, correlation / abs(correlation)])
    tasks.initialize(covar_factor=(scales * loadings)[:, None], var=scales**2 * (1 - abs(correlation)))
    return x, draw(tasks * gneiting(active_dims=[1, 2, 3]), x)


def output_kernel():
    return IndexKernel(2, active_dims=[0]) * gst.GneitingKernel(active_dims=[1, 2, 3])


@pytest.mark.parametrize("scales, correlation", [((1.0, 1.0), -0.8), ((1.0, 100.0), 0.8)])
def test_correlated_outputs_are_recovered_in_any_unit(build, scales, correlation):
    x, y = outputs(scales, correlation)
    objectives = []
    for unit in (1.0, 1e4):
        kernel = output_kernel()
        result = gst.fit(build(x, unit * (y + 50), kernel))
        covariance = kernel.kernels[0].covar_matrix.to_dense().detach() / unit**2
        stds = covariance.diagonal().sqrt()
        assert result.converged and result.evaluations < 70
        assert stds.tolist() == pytest.approx(scales, rel=0.35)
        assert float(covariance[0, 1] / stds.prod()) == pytest.approx(correlation, abs=0.12)
        objectives.append(result.objective + torch.tensor(unit).log().item())
    assert objectives[0] == pytest.approx(objectives[1], abs=1e-4)


def test_a_second_fit_keeps_the_fitted_tasks(build):
    model = build(*outputs((1.0, 3.0), 0.8), gst.VecchiaKernel(output_kernel(), 10, neighbors="euclidean"))
    first, second = gst.fit(model), gst.fit(model)
    assert second.history[0].objective == pytest.approx(first.objective, abs=1e-9)


def test_frozen_task_parameters_stay(build):
    kernel = output_kernel()
    model = build(*outputs((1.0, 3.0), 0.8), kernel)
    before = kernel.kernels[0].covar_factor.requires_grad_(False).clone()
    gst.fit(model, max_iterations=0)
    assert torch.equal(kernel.kernels[0].covar_factor, before)


def test_effects_of_many_stations(build):
    stations, days = 100, 4
    x = torch.column_stack([torch.arange(stations).repeat(days), network(stations, days)])
    effects = 2 * torch.randn(stations, dtype=torch.float64)
    y = 1e3 * (draw(gneiting(active_dims=[1, 2, 3]), x) + effects.repeat(days))
    index = IndexKernel(stations, rank=0, active_dims=[0]).initialize(var=torch.ones(stations))
    tiny = MaternKernel(2.5, active_dims=[1, 2]).initialize(lengthscale=1e-4)
    objectives = []
    for identity in (index, tiny):
        term = ScaleKernel(identity.requires_grad_(False))
        result = gst.fit(build(x, y, ScaleKernel(gst.GneitingKernel(active_dims=[1, 2, 3])) + term))
        assert result.converged and result.evaluations < 70
        assert term.outputscale.item() == pytest.approx(1e6 * effects.var().item(), rel=0.2)
        objectives.append(result.objective)
    assert objectives[0] == pytest.approx(objectives[1], abs=1e-3)


def test_a_coefficient_that_varies_in_space_in_any_units(build):
    x = torch.column_stack([torch.randn(250), torch.rand(250, 2)]).double()

    def varying():
        return LinearKernel(active_dims=[0]) * MaternKernel(1.5, active_dims=[1, 2])

    truth = varying()
    truth.kernels[0].variance, truth.kernels[1].lengthscale = 2.0, 0.2
    y, found = draw(truth, x), []
    for covariate, space, target in ((1.0, 1.0, 1.0), (1e-3, 1e5, 1e3)):
        kernel = varying()
        result = gst.fit(build(x * torch.tensor([covariate, space, space]), target * y, kernel))
        linear, matern = kernel.kernels
        found.append([linear.variance.item() * (covariate / target) ** 2, matern.lengthscale.item() / space])
        assert result.converged and result.evaluations < 25
    assert found[0] == pytest.approx([2.0, 0.2], rel=0.5) and found[1] == pytest.approx(found[0], rel=1e-3)


def test_a_trend_starts_column_by_column(build):
    x = torch.randn(100, 2, dtype=torch.float64) * torch.tensor([1e-3, 1e3])
    y, kernel = torch.randn(100, dtype=torch.float64), LinearKernel(ard_num_dims=2)
    gst.fit(build(x, y, kernel), max_iterations=0)
    parts = kernel.variance.detach().flatten() * x.square().mean(0)
    assert parts.tolist() == pytest.approx([y.var(correction=0).item() / 2] * 2)


def test_a_rational_quadratic_in_any_units(build):
    x = torch.rand(250, 2, dtype=torch.float64)
    y, found = draw(RQKernel().initialize(lengthscale=0.1, alpha=1.0), x), []
    for unit in (1.0, 1e5):
        kernel = ScaleKernel(RQKernel())
        result = gst.fit(build(unit * x, unit * y, kernel))
        assert result.converged and result.evaluations < 35
        found.append(kernel.base_kernel.lengthscale.item() / unit)
    assert found[0] == pytest.approx(0.1, rel=0.25) and found[1] == pytest.approx(found[0], rel=1e-3)


@pytest.mark.parametrize("unit, given", [(1.0, 7.0), (86400.0, 7.0), (86400.0, None)])
def test_a_period_is_found_on_a_long_record(build, unit, given):
    days = 1400 * torch.rand(300, 1, dtype=torch.float64)
    y = torch.sin(2 * torch.pi * days[:, 0] / 7.003) + NOISE**0.5 * torch.randn(300)
    season = PeriodicKernel().double()
    if given:
        season.period_length = given * unit
    model = build(days * unit, y, ScaleKernel(season))
    if given:
        gst.fit(model, max_iterations=0)
        assert season.period_length.item() == pytest.approx(given * unit, rel=1e-6)
    result = gst.fit(model)
    assert result.converged and result.evaluations < 40
    assert season.period_length.item() / unit == pytest.approx(7.003, abs=1e-3)
    assert model.likelihood.noise.item() == pytest.approx(NOISE, rel=0.25)


def test_a_period_within_a_decaying_kernel(build):
    x = network(4, 70)
    truth = gneiting().initialize(a=0.02) * PeriodicKernel(active_dims=[2]).initialize(period_length=7.0)
    season = PeriodicKernel(active_dims=[2]).initialize(period_length=7.2)
    result = gst.fit(build(x, draw(truth, x), ScaleKernel(gst.GneitingKernel()) * season))
    assert result.converged and season.period_length.item() == pytest.approx(7.0, abs=0.1)


def test_each_task_may_have_its_own_noise(build):
    x, y = outputs((1.0, 100.0), 0.8)
    likelihood = gpytorch.likelihoods.HadamardGaussianLikelihood(num_tasks=2, task_feature_index=0)
    gst.fit(build(x, y, output_kernel(), likelihood=likelihood), max_iterations=0)
    small, large = likelihood.noise.flatten().tolist()
    assert 2e3 < large / small < 5e4
