"""Laplace models on simulated data."""

import gpytorch
import torch

import gpytorch_st as gst


class Model(gst.LaplaceGP):
    def __init__(self, x, y, likelihood, kernel, mean=None, **options):
        super().__init__(x, y, likelihood, **options)
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.to(x.dtype)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def rain(sigma=0.6, power=1.5):
    return gst.ZCPTNLikelihood().double().initialize(sigma=sigma, power=power)


# Each likelihood with a way to turn a noisy field into its targets, and GPBoost's name and parameters.
LIKELIHOODS = {
    "rain": (rain, lambda f: f.clamp_min(0) ** 1.5, "zero_censored_power_transformed_normal", [0.6, 1.5]),
    "logit": (gst.BernoulliLogitLikelihood, lambda f: (f > 0).double(), "bernoulli_logit", None),
    "probit": (
        gpytorch.likelihoods.BernoulliLikelihood,
        lambda f: (f > 0).double(),
        "bernoulli_probit",
        None,
    ),
    "poisson": (gst.PoissonLikelihood, lambda f: (f + 1).exp().floor(), "poisson", None),
    "gamma": (lambda: gst.GammaLikelihood().double().initialize(shape=2.5), torch.exp, "gamma", [2.5]),
    "negative binomial": (
        lambda: gst.NegativeBinomialLikelihood().double().initialize(shape=2.5),
        lambda f: (f + 1).exp().floor(),
        "negative_binomial",
        [2.5],
    ),
}


def value(model):
    model.train()
    return gst.LaplaceMarginalLogLikelihood(model.likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )


def objective(model):
    result = value(model)
    return result.detach(), torch.autograd.grad(result.sum(), list(model.parameters()))
