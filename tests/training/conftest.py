import gpytorch
import pytest
import torch

from gpytorch_st.kernels import GneitingKernel


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel=None, mean=None, likelihood=None):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = mean or gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(GneitingKernel()) if kernel is None else kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def forecast(self, x):
        self.eval()
        with torch.no_grad():
            prediction = self.likelihood(self(x))
            return prediction.mean, prediction.stddev


@pytest.fixture
def build():
    """A stock model in the dtype of its targets."""
    return lambda x, y, *args, **kwargs: Model(x, y, *args, **kwargs).to(y.dtype)


@pytest.fixture
def field():
    """Simulate a Gneiting field with noise on a network in the unit square."""

    def simulate(places=15, days=10, seed=0):
        options = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
        space = torch.rand(places, 2, **options).repeat(days, 1)
        x = torch.column_stack([space, torch.arange(days).repeat_interleave(places)])
        kernel = GneitingKernel().double()
        kernel.a, kernel.c, kernel.alpha, kernel.gamma, kernel.delta = 0.4, 5.0, 0.6, 0.6, 0.4
        with torch.no_grad():
            covariance = 2 * kernel(x).to_dense() + 0.1 * torch.eye(len(x))
        return x, 3 + torch.linalg.cholesky(covariance) @ torch.randn(len(x), **options)

    return simulate
