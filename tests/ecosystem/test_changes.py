"""Changes made in eval mode, added diagonals, and gradients with respect to the data."""

import copy

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator.operators import DiagLinearOperator

import gpytorch_st as gst
from tests.ecosystem.pairs import KINDS, X_NEW, X, Y, agree, exact, moments


class Model(gpytorch.models.ExactGP):
    def __init__(self, kernel, likelihood=None, finish=lambda covariance, x: covariance):
        super().__init__(X.clone(), Y.clone(), likelihood or GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.warp, self.options, self.finish = torch.nn.Identity(), {"shift": 0.0}, finish
        self.double().eval()

    def forward(self, x, slope=0.0):
        mean = self.mean_module(x) + self.options["shift"] + slope * x[..., 0]
        covariance = self.finish(self.covar_module(self.warp(x)), x)
        return gpytorch.distributions.MultivariateNormal(mean, covariance)


def rough(kind):
    base = ScaleKernel(MaternKernel(1.5))
    if kind == "fitc":
        return gst.FITCKernel(base, X[:4] + 0.1)
    return gst.VIFKernel(base, X[:4] + 0.1, 2) if kind == "vif" else gst.VecchiaKernel(base, 2)


CHANGES = {
    "mean": lambda m: m.mean_module.initialize(constant=5.0),
    "fixed noise": lambda m: setattr(m.likelihood, "noise", torch.full_like(Y, 2.0)),
    "likelihood": lambda m: setattr(m, "likelihood", GaussianLikelihood().double().eval()),
    "network": lambda m: m.warp.weight.data.mul_(3),
    "inputs": lambda m: m.train_inputs[0].numpy().__imul__(0.5),
    "targets": lambda m: m.train_targets.data.add_(1),
    "new targets": lambda m: setattr(m, "train_targets", -Y),
    "attribute": lambda m: m.options.update(shift=3.0),
    "nu": lambda m: setattr(m.covar_module.base_kernel.base_kernel, "nu", 0.5),
    "submodule": lambda m: setattr(m.covar_module.base_kernel, "base_kernel", RQKernel().double()),
    "num_neighbors": lambda m: setattr(m.covar_module, "num_neighbors", 5),
    "prediction neighbors": lambda m: setattr(m.covar_module, "num_prediction_neighbors", 9),
    "precision": lambda m: m.float(),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_eval_mode_gives_the_predictions_of_a_new_model(kind, change):
    model = Model(rough(kind), FixedNoiseGaussianLikelihood(torch.full_like(Y, 0.1)))
    model.warp = torch.nn.Linear(3, 3).double()
    before = model(X_NEW).mean
    CHANGES[change](model)
    x = X_NEW.to(model.train_targets.dtype)
    torch.testing.assert_close(moments(model(x)), moments(copy.deepcopy(model)(x)))
    assert not torch.equal(model(x).mean.double(), before)


@pytest.mark.parametrize("kind", KINDS)
def test_an_unchanged_model_keeps_its_predictors(kind):
    model = Model(rough(kind))
    model(X_NEW)
    (before,) = model.prediction_strategy._predictors.values()
    model(X_NEW[:2].expand(3, -1, -1))
    assert next(iter(model.prediction_strategy._predictors.values())) is before


@pytest.mark.parametrize("kind", KINDS)
def test_keywords_of_forward_reach_the_training_rows(kind):
    model = Model(rough(kind))
    model(X_NEW)
    torch.testing.assert_close(model(X_NEW, slope=2.0).mean, Model(rough(kind))(X_NEW, slope=2.0).mean)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "finish",
    [
        lambda covariance, x: covariance.add_jitter(0.5),
        lambda covariance, x: covariance + DiagLinearOperator(x[..., 0] + 0.1),
    ],
)
@pytest.mark.parametrize("x", [X_NEW, X_NEW.view(2, 2, 3)])
def test_an_added_diagonal_is_in_the_prediction(kind, finish, x):
    base = ScaleKernel(MaternKernel(1.5))
    agree(lambda kind: moments(Model(exact(kind, base, torch.cat([X, X_NEW])), finish=finish)(x)), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_fantasy_gradients_are_those_of_finite_differences(kind):
    model = Model(rough(kind), FixedNoiseGaussianLikelihood(torch.full_like(Y, 0.1)))
    model(X_NEW)

    def predict(x, y, noise):
        return moments(model.get_fantasy_model(x, y, noise=noise)(X_NEW[:2]))

    fantasy = X_NEW[:1] + 0.03, Y[:1].clone(), Y.new_tensor([0.2])
    assert torch.autograd.gradcheck(predict, [value.requires_grad_() for value in fantasy], atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_for_parameters_can_be_taken_twice(kind):
    def work(kind):
        model = Model(exact(kind, ScaleKernel(MaternKernel(1.5)), torch.cat([X, X_NEW])))
        with torch.no_grad():
            if kind != "dense":
                model(X_NEW)
        with gpytorch.settings.detach_test_caches(False):
            for _ in range(1 if kind == "dense" else 2):
                slopes = torch.autograd.grad(sum(m.sum() for m in moments(model(X_NEW))), model.parameters())
        return slopes

    agree(work, kind, 1e-5)
