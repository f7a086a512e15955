"""Recognise the kernels that the compiled loops know, and describe them by plain numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.module import RandomModuleMixin
from torch import Tensor

from .._compiled.formula import (
    GAUSSIAN,
    NU,
    SHAPE,
    TABLE_PIECES,
    TABLE_TERMS,
    TABULATED,
    WEIGHTS,
    Formula,
    make_formula,
)
from .gneiting import GneitingKernel, log_time_factor
from .matern import CLOSED_FORMS, log_matern, matern_table

# A kernel that is no sum, the input columns that it reads, and the scales around it.
Leaf = tuple[Kernel, list[int], tuple[ScaleKernel, ...]]


@dataclass(frozen=True)
class Terms:
    """A sum of ``T`` stationary terms on ``C`` input columns, as `_compiled.formula` defines it."""

    columns: list[int]  # time last
    values: Tensor  # [T, 6 + 2 C], differentiable
    forms: np.ndarray  # [T, 3]

    def pack(self, x: Tensor) -> Tensor:
        """The ``[..., C]`` columns of ``x`` that the terms read."""
        whole = self.columns == list(range(x.size(-1)))
        return (x if whole else x[..., self.columns]).to(self.values.dtype).contiguous()

    def formula(self, time_step: float = 0.0, ticks: int = 0) -> Formula:
        """The terms for the compiled loops, with all lags known to be under ``ticks`` whole time steps."""
        values = self.values.detach().cpu().double().numpy()
        tabulated = np.flatnonzero(self.forms[:, SHAPE] == TABULATED)
        tables = np.zeros((len(values) if len(tabulated) else 0, 3, TABLE_PIECES, TABLE_TERMS))
        for term in tabulated:
            tables[term] = matern_table(float(values[term, NU]))
        return make_formula(values, self.forms, tables, time_step, ticks)

    def log_covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """``[..., p, q]`` from packed ``[..., p, C]`` and ``[..., q, C]``, without underflow."""
        h = x1.unsqueeze(-2) - x2.unsqueeze(-3)
        lag, parts = h[..., -1], []
        for row, (shape, dims, timed) in zip(self.values, self.forms.tolist(), strict=True):
            variance, nu, a, alpha, gamma, delta = row[:WEIGHTS]
            weights, velocity = row[WEIGHTS:].chunk(2)
            r2, level = ((h - lag.unsqueeze(-1) * velocity) * weights).square().sum(-1), variance.log()
            if timed:
                log_t = log_time_factor(lag, a, alpha)
                r2, level = r2 * torch.exp(-gamma * log_t), level - (delta + gamma * dims / 2) * log_t
            if shape == GAUSSIAN:
                parts.append(level - 0.5 * r2)
            else:
                parts.append(level + log_matern(r2, nu if shape == TABULATED else CLOSED_FORMS[shape]))
        return parts[0] if len(parts) == 1 else torch.stack(parts).logsumexp(0)


def kind(kernel: Kernel) -> type:
    """A kernel's exact class, looking through the subclass that GPyTorch makes for Pyro's draws."""
    first, *others = type(kernel).__bases__
    return others[0] if first is RandomModuleMixin else type(kernel)


def select_columns(kernel: Kernel, columns: list[int]) -> list[int]:
    """The input columns that remain after a kernel's ``active_dims``."""
    active = [] if kernel.active_dims is None else kernel.active_dims.flatten().tolist()
    if any(not -len(columns) <= k < len(columns) for k in active):
        raise ValueError(
            f"{type(kernel).__name__} has active_dims {active}, but its inputs have {len(columns)} columns."
        )
    return [columns[k] for k in active] or columns


def leaves(kernel: Kernel, columns: list[int], scales: tuple[ScaleKernel, ...] = ()) -> Iterator[Leaf]:
    """Take sums and scales apart. ``columns`` are those that reach the kernel's ``forward``."""
    if kind(kernel) is ScaleKernel:
        # A ScaleKernel copies the active_dims of its base, and then bypasses them.
        yield from leaves(kernel.base_kernel, columns, (*scales, kernel))
    elif kind(kernel) is AdditiveKernel:
        for part in kernel.kernels:
            yield from leaves(part, select_columns(part, columns), scales)
    else:
        yield kernel, columns, scales


def find_terms(parts: list[Leaf], columns: list[int], like: Tensor) -> Terms | None:
    """Describe unbatched leaves on packed ``columns``, if all are known. A subclass is not known."""
    rows, forms = [], []
    for kernel, own, scales in parts:
        if len(set(own)) < len(own) or not set(own) <= set(columns):
            return None
        one, (weights, velocity) = like.new_ones(()), (like.new_zeros(len(columns)) for _ in range(2))
        variance, slots = (
            math.prod((s.outputscale for s in scales), start=one),
            [columns.index(k) for k in own],
        )
        time_values = [one] * 5
        if kind(kernel) is GneitingKernel:
            space, time = kernel.split_columns(len(own))
            if own[time] != columns[-1]:
                return None
            time_values = [kernel.nu, kernel.a, kernel.alpha, kernel.gamma, kernel.delta]
            weights[[slots[k] for k in space]] = kernel.c
            if kernel.velocity is not None:
                velocity[[slots[k] for k in space]] = kernel.velocity
            form = kernel.closed_form()
            forms.append((CLOSED_FORMS.index(form) if form else TABULATED, len(space), 1))
        elif kind(kernel) in (MaternKernel, RBFKernel):
            if kernel.lengthscale.numel() not in (1, len(own)):
                raise ValueError(
                    f"{type(kernel).__name__} has ard_num_dims={kernel.ard_num_dims}, but its inputs have "
                    f"{len(own)} columns. Make them agree, or select columns with active_dims."
                )
            smooth = kind(kernel) is RBFKernel
            weights[slots] = (1.0 if smooth else math.sqrt(2 * kernel.nu)) / kernel.lengthscale.flatten()
            forms.append((GAUSSIAN if smooth else CLOSED_FORMS.index(kernel.nu), 0, 0))
        elif kind(kernel) is ConstantKernel:
            variance = variance * kernel.constant.reshape(())
            forms.append((GAUSSIAN, 0, 0))
        else:
            return None
        rows.append(torch.cat([torch.stack([variance, *time_values]), weights, velocity]))
    return Terms(columns, torch.stack(rows), np.array(forms, dtype=np.int64))
