import copy
import pickle
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from scipy.special import gamma as gamma_function
from scipy.special import kv

from gpytorch_st import GneitingKernel
from tests.support import PARAMETERS, assert_close, gneiting, network, scattered


class TestSuite(BaseKernelTestCase, unittest.TestCase):
    def create_kernel_no_ard(self, **kwargs):
        return GneitingKernel(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return GneitingKernel(nu=0.8, learn_nu=True, advection=True, ard_num_dims=num_dims, **kwargs)


def formula(x, nu, velocity, a, c, alpha, gamma, delta):
    lag = x[:, None, -1] - x[None, :, -1]
    h = np.linalg.norm(x[:, None, :-1] - x[None, :, :-1] - lag[..., None] * velocity, axis=-1)
    t = a * np.abs(lag) ** (2 * alpha) + 1
    r = np.maximum(c * h / t ** (gamma / 2), 1e-30)
    return (
        2 ** (1 - nu) / gamma_function(nu) * r**nu * kv(nu, r) / t ** (delta + gamma * (x.shape[1] - 1) / 2)
    )


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 2.5, 4.0])
@pytest.mark.parametrize("dims", [1, 2, 4])
def test_formula(nu, dims):
    x, velocity = scattered(20, dims=dims + 1)[0], np.linspace(-0.2, 0.1, dims)
    kernel = gneiting(nu=nu, velocity=velocity).base_kernel
    assert_close(kernel(x).to_dense(), torch.tensor(formula(x.numpy(), nu, velocity, **PARAMETERS)), 1e-10)


def test_time_column_and_active_dims():
    x = scattered(12)[0]
    shuffled = torch.cat([torch.rand(12, 1), x[:, [2, 0, 1]]], 1)
    assert_close(
        gneiting(time_dim=0, active_dims=[1, 2, 3])(shuffled).to_dense(), gneiting()(x).to_dense(), 1e-14
    )


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 1.7])
def test_gradients_at_zero_distance_and_lag(nu):
    """Central differences give the symmetric derivative, which is the right one at a kink too."""
    kernel = gneiting(nu=nu, learn_nu=nu == 1.7)
    x = network(3, 3)[0]
    x = torch.cat([x, x[:1]]).requires_grad_()
    weights = torch.randn(10, 10, dtype=torch.float64)
    tensors = [x, *kernel.parameters()]
    grads = torch.autograd.grad((kernel(x).to_dense() * weights).sum(), tensors)
    for tensor, grad in zip(tensors, grads, strict=True):
        for i in range(tensor.numel()):
            values = []
            for step in (1e-6, -2e-6, 1e-6):
                tensor.data.view(-1)[i] += step
                values.append((kernel(x).to_dense() * weights).sum().item())
            assert grad.view(-1)[i].item() == pytest.approx((values[0] - values[1]) / 2e-6, abs=2e-5)


def test_effective_ranges_of_the_papers_temperatures():
    kernel = GneitingKernel().initialize(a=0.087, c=3.47e-6, alpha=0.842, gamma=0.998, delta=1.643)
    space, time = kernel.effective_ranges()
    assert (round(space.item() / 1000), round(time.item(), 1)) == (1367, 6.6)


def test_bounds_can_be_set():
    kernel = GneitingKernel().initialize(alpha=1.0, gamma=0.0, delta=0.0)
    assert (kernel.alpha.item(), kernel.gamma.item(), kernel.delta.item()) == (1, 0, 0)
    assert all(torch.isfinite(raw) for raw in kernel.parameters())


@pytest.mark.parametrize(
    ("name", "value"), [("a", 0), ("c", -1), ("alpha", 1.1), ("gamma", -0.1), ("nu", np.nan)]
)
def test_invalid_values_are_refused(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        setattr(GneitingKernel(), name, value)


def test_values_set_in_float32_are_exact_in_float64():
    kernel = GneitingKernel(nu=0.8).initialize(c=3.47e-6, gamma=0.3)
    kernel.raw_gamma.data += 1
    moved = kernel.gamma.item()
    kernel.double()
    assert kernel.nu.item() == pytest.approx(0.8, rel=1e-14)
    assert kernel.c.item() == pytest.approx(3.47e-6, rel=1e-14)
    assert kernel.gamma.item() == pytest.approx(moved)


def test_priors_and_constraints():
    kernel = GneitingKernel(
        c_prior=gpytorch.priors.GammaPrior(2.0, 1.0), a_constraint=gpytorch.constraints.Interval(1, 2)
    )
    kernel.sample_from_prior("c_prior")
    for other in (pickle.loads(pickle.dumps(kernel)), copy.deepcopy(kernel)):
        ((_, module, _, closure, _),) = other.named_priors()
        assert closure(module) == kernel.c != 1
    with pytest.raises(ValueError, match="violates"):
        kernel.a = 3.0


def test_velocity_takes_the_dimension_of_the_data():
    kernel, fresh = GneitingKernel(advection=True), GneitingKernel(advection=True)
    kernel(torch.rand(4, 4)).to_dense()
    kernel.velocity = [1.0, 2.0, 3.0]
    fresh.load_state_dict(kernel.state_dict())
    assert fresh.velocity.tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="3 components"):
        fresh(torch.rand(4, 3)).to_dense()


def test_one_column_is_refused():
    with pytest.raises(ValueError, match="columns of space"):
        GneitingKernel()(torch.rand(4, 1)).to_dense()
