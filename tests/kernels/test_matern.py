import numpy as np
import pytest
import torch
from scipy.special import gammaln, kve

from gpytorch_st.kernels.matern import log_matern, matern


def reference(r, nu):
    return (1 - nu) * np.log(2) - gammaln(nu) + nu * np.log(r) + np.log(kve(nu, r)) - r


@pytest.mark.parametrize("nu", [0.1, 0.25, 0.5, 0.77, 1.0, 1.01, 1.5, 2.0, 3.3, 6.0, 10.0])
def test_any_smoothness_agrees_with_scipy(nu):
    r = np.exp(np.random.default_rng(0).uniform(-20, 6, 3000))
    actual = matern(torch.tensor(r * r), torch.tensor(nu, dtype=torch.float64))
    np.testing.assert_allclose(actual, np.exp(reference(r, nu)), rtol=1e-9)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_closed_forms(nu):
    r = np.geomspace(1e-6, 5000, 200)
    np.testing.assert_allclose(log_matern(torch.tensor(r * r), nu), reference(r, nu), rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(
        matern(torch.tensor(r * r), nu), np.exp(reference(r, nu)), rtol=1e-11, atol=1e-300
    )


def test_gradients_with_a_batch_of_smoothnesses():
    r2 = torch.rand(3, 7, dtype=torch.float64).mul(9).add(0.01).requires_grad_()
    nu = torch.tensor([[0.3], [1.0], [4.2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(matern, (r2, nu), eps=1e-5, atol=1e-7, rtol=1e-6)


def test_zero_distance_is_exactly_one():
    nu = torch.tensor(0.1, requires_grad=True)
    value = matern(torch.zeros(1), nu)
    assert value.item() == 1
    assert torch.autograd.grad(value, nu)[0].item() == 0
