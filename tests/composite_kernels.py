"""Kernels that the compiled formula does not cover, on a task, two columns of space and a time."""

import torch
from gpytorch import kernels
from gpytorch.kernels import MaternKernel, ScaleKernel

from tests.support import gneiting, network

SPACE, TIME, BOTH = [1, 2], [3], [1, 2, 3]


def inputs(stations, days, missing=0.0):
    x, y = network(stations, days, missing)
    return torch.column_stack([(x[:, 0] > 0.5).double(), x]), y


class Cauchy(kernels.Kernel):
    """Written as in GPyTorch's tutorial."""

    has_lengthscale = True

    def forward(self, x1, x2, **params):
        distance = self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, square_dist=True, **params)
        return 1 / (1 + distance)


class Declared(Cauchy):
    stationary_in_time = True


class IgnoresDiag(Cauchy):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2)


class DiagIsVariance(Cauchy):
    def forward(self, x1, x2, diag=False, **params):
        return x1.new_ones(x1.shape[:-1]) if diag else super().forward(x1, x2)


class Nugget(Cauchy):
    def forward(self, x1, x2, diag=False, **params):
        values = super().forward(x1, x2, diag=diag)
        if not (x1.shape == x2.shape and torch.equal(x1, x2)):
            return values
        return values + 0.2 * (1 if diag else torch.eye(x1.size(-2), dtype=x1.dtype))


class Warped(kernels.RBFKernel):
    def __init__(self):
        super().__init__(active_dims=BOTH)
        self.warp = torch.nn.Linear(3, 3)

    def forward(self, x1, x2, **params):
        return super().forward(x1 + self.warp(x1).tanh(), x2 + self.warp(x2).tanh(), **params)


def field():
    return gneiting(active_dims=BOTH)


def periodic():
    return kernels.PeriodicKernel(active_dims=TIME).initialize(period_length=7.3, lengthscale=3.0)


STATIONARY = {
    "separable": lambda: ScaleKernel(MaternKernel(1.5, active_dims=SPACE) * MaternKernel(active_dims=TIME)),
    "rational": lambda: ScaleKernel(kernels.RQKernel(ard_num_dims=3, active_dims=BOTH)),
    "tasks": lambda: kernels.IndexKernel(2, active_dims=[0]) * field(),
    "seasonal": lambda: field() * periodic(),
    "nested": lambda: (field() + kernels.ConstantKernel()) * ScaleKernel(periodic() + field()),
    "coefficients": lambda: (
        kernels.LinearKernel(active_dims=SPACE) * MaternKernel(active_dims=BOTH) + field()
    ),
    "spectral": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=3, active_dims=BOTH),
    "declared": lambda: ScaleKernel(Declared(active_dims=BOTH)),
    "own in space": lambda: Cauchy(active_dims=SPACE) * MaternKernel(active_dims=TIME),
}
KERNELS = {
    **STATIONARY,
    "trend": lambda: field() + kernels.LinearKernel(ard_num_dims=3, active_dims=BOTH),
    "polynomial": lambda: field() + kernels.PolynomialKernel(2, active_dims=TIME) * field(),
    "own": lambda: Cauchy(active_dims=BOTH),
    "ignores diag": lambda: ScaleKernel(IgnoresDiag(active_dims=BOTH)),
    "diag is variance": lambda: DiagIsVariance(active_dims=BOTH),
    "nugget": lambda: Nugget(active_dims=BOTH),
    "warped": Warped,
}
