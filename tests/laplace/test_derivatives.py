"""Derivatives of predictions, against central differences."""

import gpytorch
import pytest
import torch

import gpytorch_st as gst
from tests.laplace.models import Model, rain, value
from tests.laplace.test_exact import FIELD, INDUCING, SMALL, X_NEW, X
from tests.support import assert_close, gneiting

COUNTS = (FIELD + 1).exp().floor()
KERNELS = {
    **SMALL,
    "vecchia": lambda base: gst.VecchiaKernel(base, 4, neighbors="euclidean"),
    "vif": lambda base: gst.VIFKernel(base, INDUCING, 4, neighbors="euclidean", learn_inducing_points=True),
}


def summary(model, x=X_NEW):
    prediction = model.eval()(x)
    return prediction.mean.sin().sum() + prediction.variance.sum() + prediction.covariance_matrix[0].sum()


def assert_differences(function, tensors):
    for tensor, gradient in zip(tensors, torch.autograd.grad(function(), tensors), strict=True):
        direction, heights = torch.randn_like(tensor), []
        for step in (1e-6, -2e-6, 1e-6):
            tensor.data += step * direction
            with torch.no_grad():
                heights.append(function().item())
        assert (gradient * direction).sum().item() == pytest.approx(
            (heights[0] - heights[1]) / 2e-6, abs=2e-5
        )


@pytest.mark.parametrize("kind", KERNELS)
def test_derivatives_in_the_parameters(kind):
    x, y = torch.cat([X, X[:3]]), torch.cat([FIELD, FIELD[3:6]]).clamp_min(0)
    model, other = (Model(x, y, rain(), KERNELS[kind](gneiting()), solver=s) for s in ("direct", "iterative"))
    x_new = X_NEW.clone().requires_grad_()
    with gpytorch.settings.detach_test_caches(False):
        assert_differences(lambda: summary(model, x_new), [*model.parameters(), x_new])
        assert_close(*(torch.autograd.grad(summary(m), list(m.parameters())) for m in (model, other)), 1e-4)


@pytest.mark.parametrize("kind", KERNELS)
def test_derivatives_in_a_fantasy(kind):
    model = Model(
        torch.cat([X, X[:1]]), torch.cat([FIELD, FIELD[:1]]).clamp_min(0), rain(), KERNELS[kind](gneiting())
    )
    summary(model)
    x, y = (X_NEW[:2] + 0.05).requires_grad_(), torch.tensor([0.5, 2.0]).double().requires_grad_()
    assert_differences(lambda: summary(model.get_fantasy_model(x, y)), [x, y])
    if kind != "plain":
        x = X[3:5].clone().requires_grad_()
        with pytest.raises(NotImplementedError, match="share one latent value"):
            torch.autograd.grad(summary(model.get_fantasy_model(x, y)), x)


@pytest.mark.parametrize("kind", KERNELS)
def test_derivatives_in_an_exposure(kind):
    exposure = (1 + FIELD.abs()).requires_grad_()
    model = Model(
        X, COUNTS, gst.PoissonLikelihood(), KERNELS[kind](gneiting()), likelihood_arguments=exposure
    )
    assert_differences(lambda: summary(model), [exposure])


@pytest.mark.parametrize("kind", KERNELS)
def test_by_default_only_new_inputs_have_derivatives(kind):
    model = Model(X, COUNTS, gst.PoissonLikelihood(), KERNELS[kind](gneiting())).eval()
    x = X_NEW.clone().requires_grad_()
    for ask in (
        lambda: model(X_NEW).mean.sum().backward(),
        lambda: torch.autograd.grad(model(x).variance.sum(), list(model.parameters()), allow_unused=True),
        lambda: torch.autograd.grad(summary(model, x), [x, *model.parameters()], allow_unused=True),
        lambda: summary(model, x).backward(inputs=list(model.parameters())),
    ):
        with pytest.raises(NotImplementedError, match=r"detach_test_caches\(False\)"):
            ask()
    assert kind == "plain" or not model(X_NEW).variance.requires_grad
    x.grad = None
    summary(model, x).backward()
    assert_close(x.grad, torch.autograd.grad(summary(model, x), x)[0])
    assert_differences(lambda: summary(model, x), [x])


@pytest.mark.parametrize("kind", KERNELS)
def test_second_derivatives_in_the_parameters_are_refused(kind):
    model = Model(X, FIELD.clamp_min(0), rain(), KERNELS[kind](gneiting()))
    parameters = list(model.parameters())
    for function in (value, summary):
        with gpytorch.settings.detach_test_caches(False):
            first = torch.autograd.grad(function(model), parameters, create_graph=True)
        for gradient, parameter in zip(first, parameters, strict=True):
            with pytest.raises(NotImplementedError, match="second derivatives"):
                torch.autograd.grad(gradient.sum(), parameter, retain_graph=True)


@pytest.mark.parametrize("kind", ["vecchia", "vif"])
def test_the_hessian_in_a_new_point(kind):
    def hessian(kernel):
        model = Model(X, COUNTS, gst.PoissonLikelihood(), kernel)
        return torch.autograd.functional.hessian(lambda x: summary(model, x), X_NEW[:1])

    base = gpytorch.kernels.RQKernel().initialize(lengthscale=0.2)
    wrapped = gst.VecchiaKernel(base, 50) if kind == "vecchia" else gst.VIFKernel(base, INDUCING, 50)
    assert_close(hessian(wrapped), hessian(base), 1e-4)
