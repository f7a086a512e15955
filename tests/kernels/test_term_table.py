"""The named accessors and operations of the table of parameters."""

import math

import pytest
import torch
from gpytorch.kernels import ConstantKernel, MaternKernel, ScaleKernel
from torch.testing import assert_close

from gpytorch_st import GneitingKernel
from gpytorch_st.kernels import Covariance, Terms, formula_terms

X = torch.rand(7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def kernel():
    moving, still = ScaleKernel(GneitingKernel(nu=1.5, advection=True)), MaternKernel(nu=0.5)
    kernel = (moving + still + ConstantKernel()).double()
    moving.outputscale, moving.base_kernel.velocity = 2.0, torch.tensor([0.5, -0.25])
    still.lengthscale = 4.0
    return kernel


def test_accessors_name_the_parameters(kernel):
    terms = Covariance(kernel, X).terms
    assert terms.variances[:2].tolist() == pytest.approx([2, 1])
    assert terms.weights[1].tolist() == pytest.approx([0.25] * 3)
    assert terms.velocities[0].tolist() == [0.5, -0.25, 0]
    for records in (list(terms), terms.numeric(), formula_terms(terms.formula())):
        forms = [(term.timed, term.gaussian, term.closed_form) for term in records]
        assert forms == [(True, False, 1.5), (False, False, 0.5), (False, True, None)]
        assert records[0].alpha == kernel.kernels[0].base_kernel.alpha


@torch.no_grad()
def test_operations_agree_with_the_kernel(kernel):
    terms, steps = Covariance(kernel, X).terms, X / torch.tensor([1, 1, 0.25])
    assert_close(terms.in_steps(0.25).log_covariance(steps, steps).exp(), kernel(X).to_dense())
    assert_close(terms.select([1]).log_covariance(X, X).exp(), kernel.kernels[1](X).to_dense())
    varying = (kernel.kernels[0] + kernel.kernels[1])(X).to_dense()
    assert_close(terms.for_ranking().log_covariance(X, X).exp(), varying)
    assert_close(Terms.euclidean([0, 1, 2], X, X.dtype).log_covariance(X, X), -(torch.cdist(X, X) ** 2) / 2)


@torch.no_grad()
def test_the_ceiling_bounds_the_covariance(kernel):
    terms, lags = Covariance(kernel, X).terms, (X[:, 2] - X[0, 2]).abs()
    assert (terms.ceiling(lags) >= kernel(X).to_dense()[0].log() - 1e-12).all()
    ends = terms.ceiling(X.new_tensor([0, 0, math.inf]))
    assert ends.tolist() == pytest.approx([math.log(kernel(X, diag=True)[0])] * 2 + [-math.inf])
