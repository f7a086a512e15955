import contextlib

import gpytorch
import pytest
import torch
from gpytorch.kernels import ScaleKernel

import gpytorch_st as gst
from tests.laplace.models import LIKELIHOODS, Model, value
from tests.support import gneiting, network


def simulated(stations, days, level=0.0, sigma=0.4):
    x, truth = network(stations, days)[0], gneiting(nu=0.5, values={"c": 3.0, "delta": 0.8})
    with torch.no_grad():
        field = gst.VecchiaKernel(truth, 40)(x).zero_mean_mvn_samples(1)[0]
    return x, level + field + sigma * torch.randn_like(field), truth


def unfitted(x, y, likelihood=None, wrap=lambda base, x: gst.VecchiaKernel(base, 12), **options):
    return Model(
        x, y, likelihood or gst.ZCPTNLikelihood(), wrap(ScaleKernel(gst.GneitingKernel(nu=0.5)), x), **options
    )


def test_simulated_rain_gives_back_its_parameters():
    """Laplace takes the smallest scales for noise, so sigma and the spatial range come out high."""
    (x, noisy, truth), estimates = simulated(60, 80, level=0.3), []
    for solver in ("direct", "iterative"):
        model = unfitted(x, noisy.clamp_min(0) ** 1.7, solver=solver)
        assert gst.fit(model).converged
        ranges = model.covar_module.base_kernel.base_kernel.effective_ranges(0.3)
        estimates.append(
            torch.tensor([model.likelihood.power.item(), model.likelihood.sigma.item(), *ranges])
        )
    torch.testing.assert_close(*estimates, rtol=0.05, atol=0)
    power, *others = estimates[0] / torch.tensor([1.7, 0.4, *truth.base_kernel.effective_ranges(0.3)])
    assert power == pytest.approx(1, abs=0.05) and all(1 / 1.4 < ratio < 1.4 for ratio in others)


@pytest.mark.parametrize(("level", "wet"), [(6.0, (1, 1)), (-2.0, (0.02, 0.08))])
def test_all_wet_and_nearly_all_dry_data_fit(level, wet):
    x, noisy, _ = simulated(30, 40, level)
    model = unfitted(x, noisy.clamp_min(0) ** 1.5)
    assert wet[0] <= (noisy > 0).double().mean() <= wet[1]
    with pytest.warns(UserWarning, match="only the correlations") if level < 0 else contextlib.nullcontext():
        assert gst.fit(model).converged
    chance = model.likelihood(model.eval()(x + torch.tensor([0, 0, 1000.0]))).p_wet.mean()
    assert wet[0] - 0.01 <= chance <= wet[1]


def test_all_dry_data_get_a_message():
    x = network(10, 10)[0]
    with pytest.raises(ValueError, match="dry"):
        gst.fit(unfitted(x, torch.zeros(100).double()))


@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        ("logit", lambda base, x: base),
        ("probit", lambda base, x: gst.FITCKernel(base, gst.sts_kmeans(x, 40))),
        ("poisson", lambda base, x: gst.VIFKernel(base, gst.sts_kmeans(x, 20), 6)),
    ],
)
def test_a_fit_is_at_least_as_good_as_the_truth(name, wrap):
    (x, noisy, truth), (likelihood, observe, *_) = simulated(20, 15), LIKELIHOODS[name]
    model = unfitted(x, observe(noisy), likelihood(), wrap, mean=gpytorch.means.LinearMean(3))
    result = gst.fit(model)
    assert result.converged
    assert result.objective > value(Model(x, observe(noisy), likelihood(), wrap(truth, x)))
    assert gst.fit(model).history[0].objective == pytest.approx(result.objective, abs=2e-3)


@pytest.mark.filterwarnings("error:The Laplace approximation forecast")
def test_a_mean_that_cannot_move_is_no_breakdown():
    x, noisy, _ = simulated(15, 15, -1.0)
    result = gst.fit(
        unfitted(x, noisy.clamp_min(0), mean=gpytorch.means.ZeroMean()), max_iterations=60, tolerance=1e-4
    )
    assert "likelihood.sigma" not in result.frozen
