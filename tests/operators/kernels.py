"""Kernels that together reach every branch of the compiled loops."""

from gpytorch.kernels import ConstantKernel, MaternKernel, RBFKernel, ScaleKernel

from tests.support import gneiting

COMPILED = {
    "half": lambda: gneiting(nu=0.5),
    "three_halves": lambda: gneiting(),
    "five_halves_drift": lambda: gneiting(nu=2.5, velocity=[0.1, -0.05]),
    "learned_nu": lambda: gneiting(nu=0.9, learn_nu=True, velocity=[0.0, 0.0]),
    "time_first": lambda: gneiting(time_dim=0, active_dims=[2, 1]),
    "matern_ard": lambda: ScaleKernel(MaternKernel(nu=1.5, ard_num_dims=3)).double(),
    "sum": lambda: ScaleKernel(
        gneiting(nu=1.2, learn_nu=True) + ScaleKernel(RBFKernel(active_dims=[0, 1])) + ConstantKernel()
    ).double(),
}
