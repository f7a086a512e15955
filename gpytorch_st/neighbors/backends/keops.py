"""The KeOps backend: ``argKmin`` over windows of time, widened until nothing outside can matter."""

import contextlib
import functools
import io
import math
import os
import shutil
import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..._compiled.formula import WEIGHTS
from ..._keops_setup import IMPORT_FAILURE
from ...kernels import Terms
from .keops_formula import Lazy, lazy_log_covariance
from .task import Packed, SearchTask

_QUERIES = {"cpu": 256, "cuda": 16384}
_PENALTY = 1e300


@functools.cache
def _failure(device: torch.device) -> str | None:
    """Why KeOps cannot run on a device. Only a real reduction tells: it may import and fail to compile."""
    if IMPORT_FAILURE:
        return IMPORT_FAILURE
    if not any(shutil.which(name) for name in (os.environ.get("CXX", "g++"), "g++", "clang++")):
        return "there is no C++ compiler; install g++, or name one in CXX"
    try:
        import pykeops
        from pykeops.torch import LazyTensor

        if device.type == "cuda" and not pykeops.config.gpu_available:
            return "it found no CUDA toolkit; install one, or name its folder in CUDA_PATH"
        x = torch.tensor([[0.0], [1.0], [3.0]], dtype=torch.float64, device=device)
        with torch.device("cpu"), contextlib.redirect_stdout(io.StringIO()):
            nearest = (LazyTensor(x[:, None]) - LazyTensor(x[None])).square().argKmin(2, dim=1)
        return None if nearest[:, 1].tolist() == [1, 0, 1] else "a trial reduction gave a wrong result"
    except Exception as error:
        return f"{type(error).__name__}: {error}; it needs a working C++ compiler and Python's headers"


def _unavailable(device: torch.device) -> str:
    return f"KeOps cannot run on {device} ({_failure(device)})."


@functools.cache
def keops_serves(device: torch.device) -> bool:
    """Whether KeOps works on a device. Says so, once, if it does not."""
    if _failure(device):
        message = f"{_unavailable(device)} The neighbour search uses plain torch, in quadratic time."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return not _failure(device)


def _ceiling(terms: Terms, lags: Tensor) -> Tensor:
    """The highest log covariance at these lags ``[q]`` or longer ones: that of no separation in space."""
    values = terms.values.clone()
    values[:, WEIGHTS + len(terms.columns) :] = 0
    apart = lags.new_zeros(len(lags), len(terms.columns))
    apart[:, -1] = lags.nan_to_num(posinf=0.0)
    ceiling = replace(terms, values=values).log_covariance(apart, torch.zeros_like(apart[:1]))[:, 0]
    return ceiling.masked_fill(lags.isinf(), -math.inf)


def _require(device: torch.device) -> None:
    if _failure(device):
        raise RuntimeError(f'{_unavailable(device)} Use backend="auto" to search without it.')


def _reduce(
    score: Callable[[Tensor, Tensor], Lazy],
    queries: Tensor,
    limit: Tensor,
    points: Tensor,
    rows: Tensor,
    k: int,
) -> tuple[Tensor, Tensor]:
    """The ``[q, k]`` best of ``rows``, and the ``[q]`` scores of the last."""
    from pykeops.torch import LazyTensor

    # Of equals KeOps keeps the first that it meets. Rows that no limit allows fill a short window.
    rows = torch.cat(
        [rows.sort(descending=True).values, rows.new_full((max(k - len(rows), 0),), len(points))]
    )
    scores = score(queries, points[rows.clamp_max(len(points) - 1)])
    late = LazyTensor(rows.to(points)[:, None], axis=1) - LazyTensor(limit.to(points)[:, None], axis=0)
    with torch.device("cpu"):  # KeOps makes tensors of its own on the default device, and reads them.
        costs, positions = late.ifelse(_PENALTY, -scores).Kmin_argKmin(k, dim=1)
    found = rows[positions.reshape(-1, k).long()]
    missing = found >= limit[:, None]
    last = -costs.reshape(-1, k)[:, -1]
    return found.masked_fill(missing, -1), last.masked_fill(missing[:, -1], -math.inf)


def search_keops(job: SearchTask, packed: Packed) -> Tensor:
    """The ``[q, k]`` neighbours, on the job's device."""
    device = job.x.device
    _require(device)
    score = functools.partial(lazy_log_covariance, packed.terms)
    points, queries = packed.tensors()
    by_time, limit = points[:, -1].argsort(stable=True), job.limit
    found = torch.empty(len(queries), job.k, dtype=torch.int32, device=device)
    endless = points.new_full((1,), math.inf)
    for pending in queries[:, -1].argsort(stable=True).split(_QUERIES.get(device.type, 256)):
        rows, margin = by_time[by_time < limit[pending].max()], 16 * job.k
        times = torch.cat([-endless, points[rows, -1], endless])
        while len(pending):
            own = queries[pending]
            start = max(int(torch.searchsorted(times, own[0, -1])) - 1 - margin, 0)
            stop = min(int(torch.searchsorted(times, own[-1, -1], right=True)) - 1 + margin, len(rows))
            best, last = _reduce(score, own, limit[pending], points, rows[start:stop], job.k)
            found[pending] = best.int()
            outside = torch.minimum(own[:, -1] - times[start], times[stop + 1] - own[:, -1])
            pending = pending[outside.isfinite() & (_ceiling(packed.terms, outside) >= last)]
            margin *= 4
    return found


def search_keops_residual(
    job: SearchTask, terms: Terms, own: Tensor, features: Tensor, scale: Tensor
) -> Tensor:
    """The ``[q, k]`` rows of highest ``|K_ij - own_i.features_j| scale_j``. No window bounds these."""
    _require(job.x.device)
    from pykeops.torch import LazyTensor

    packed, columns = terms.pack(job.queries), len(terms.columns)

    def score(first: Tensor, second: Tensor) -> Lazy:
        whole = lazy_log_covariance(terms, first[:, :columns], second[:, :columns]).exp()
        u, v = first[:, columns:].contiguous(), second[:, columns:].contiguous()
        explained = LazyTensor(u, axis=0) | LazyTensor(v, axis=1)
        return (whole - explained).abs() * LazyTensor(second[:, -1:].contiguous(), axis=1)

    # A query's zero meets the scale in the product, which is then never empty.
    points = torch.cat([terms.pack(job.x), features, scale[:, None]], 1)
    found = job.limit.new_empty(len(own), job.k, dtype=torch.int32)
    for chunk in job.limit.argsort().split(_QUERIES.get(own.device.type, 256)):
        queries = torch.cat([packed[chunk], own[chunk], own.new_zeros(len(chunk), 1)], 1)
        rows = torch.arange(int(job.limit[chunk].max()), device=own.device)
        found[chunk] = _reduce(score, queries, job.limit[chunk], points, rows, job.k)[0].int()
    return found
