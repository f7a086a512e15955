"""Any kernel on a list of pairs, against its dense matrix."""

import pytest
import torch
from gpytorch import kernels

from gpytorch_st.kernels import Covariance
from tests.composite_kernels import KERNELS, STATIONARY, inputs
from tests.support import assert_close


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("name", KERNELS)
def test_pairs_and_their_gradients_are_those_of_the_matrix(name, compiled):
    kernel, x = KERNELS[name]().double(), inputs(6, 5)[0].requires_grad_()
    (first, second), weights = torch.randint(len(x), (2, 700)), torch.randn(700, dtype=x.dtype)
    covariance, wanted = Covariance(kernel, x), kernel(x).to_dense()[first, second]
    with torch.no_grad():
        assert_close(covariance.diagonal(x), kernel(x).to_dense().diagonal(), 1e-10)
    found = covariance.pairs(x, first, second, compiled)
    assert_close(found, wanted, 1e-10)
    sources = [x, *kernel.parameters()]
    assert_close(
        *(torch.autograd.grad(v @ weights, sources, materialize_grads=True) for v in (found, wanted))
    )


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_stationary_in_time_only_if_it_is_known_to_be(name):
    kernel, x = KERNELS[name]().double(), inputs(6, 5)[0]
    assert Covariance(kernel, x).stationary_in_time == (name in STATIONARY)
    if name in STATIONARY:
        assert_close(kernel(x + torch.tensor([0, 0, 0, 7])).to_dense(), kernel(x).to_dense())


def test_a_kernel_that_ignores_diag_never_forms_a_large_matrix():
    class Dense(kernels.Kernel):
        def forward(self, x1, x2, **params):
            assert x1.size(-2) < 100
            return torch.exp(-(x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1))

    x = torch.rand(5000, 2).double()
    assert_close(Covariance(Dense(), x).diagonal(x), torch.ones(5000).double())
