"""Each approximation at the size where it is exact, so that the plain kernel is its oracle."""

import torch

import gpytorch_st as gst
from tests.support import scattered

KINDS = ("vecchia", "fitc", "vif")
# Within the unit cube, as BoTorch likes them.
X, Y = scattered(14)
X = X / X.new_tensor([1, 1, 5])
X_NEW = scattered(4, seed=1)[0] / X.new_tensor([1, 1, 5])


def exact(kind, base, x=X):
    """FITC is exact with an inducing point on each of the rows `x`; "dense" is the kernel itself."""
    if kind == "dense":
        return base
    if kind == "fitc":
        return gst.FITCKernel(base, x)
    if kind == "vif":
        return gst.VIFKernel(base, x[:3] + 0.05, num_neighbors=40)
    return gst.VecchiaKernel(base, num_neighbors=40)


def agree(work, kind, tolerance=1e-6):
    """`work(kind)` gives the tensors that `work("dense")` gives."""
    results = []
    for name in (kind, "dense"):
        torch.manual_seed(0)
        results.append(work(name))
    torch.testing.assert_close(*results, rtol=tolerance, atol=tolerance)


def moments(distribution):
    return distribution.mean, distribution.variance, distribution.covariance_matrix
