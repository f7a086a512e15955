import gpytorch
import pytest
import torch
from scipy import stats

from gpytorch_st.approximations import VecchiaKernel
from gpytorch_st.training import ExactMarginalLogLikelihood

SETTINGS = [
    lambda: gpytorch.settings.max_cholesky_size(0),
    lambda: gpytorch.settings.fast_computations(False, False, False),
    lambda: gpytorch.settings.skip_logdet_forward(True),
]


def value(model):
    objective = ExactMarginalLogLikelihood(model.likelihood, model)
    return objective(model(*model.train_inputs), model.train_targets).item()


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_plain_kernel_gets_the_exact_value(build, field, setting):
    x, y = field()
    model = build(x, y)
    with torch.no_grad():
        covariance = model.covar_module(x).to_dense() + model.likelihood.noise * torch.eye(len(x))
    expected = stats.multivariate_normal(cov=covariance.numpy()).logpdf(y.numpy()) / len(y)
    with setting():
        assert value(model) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("setting", SETTINGS)
def test_an_approximation_keeps_its_own_value(build, field, setting):
    x, y = field()
    dense = build(x, y)
    model = build(x, y, VecchiaKernel(dense.covar_module, num_neighbors=2))
    expected = value(model)
    assert abs(expected - value(dense)) > 1e-3
    with setting():
        assert value(model) == pytest.approx(expected, abs=1e-12)
