"""Gneiting's non-separable space-time correlation."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._checks import as_floating
from .matern import closed_form, log_matern, matern, tables_for
from .settable import Settable, SettableModule, log_scale

_NAMES = ("a", "c", "alpha", "gamma", "delta", "nu", "velocity")


def log_time_factor(lag: Tensor, a: Tensor, alpha: Tensor) -> Tensor:
    """``log(a |lag|^(2 alpha) + 1)``, with zero gradients at zero lag."""
    zero = lag == 0
    growth = a * torch.exp(2 * alpha * lag.abs().masked_fill(zero, 1.0).log())
    return torch.log1p(growth.masked_fill(zero, 0.0))


class GneitingKernel(SettableModule, Kernel):
    """``k(h, u) = M_nu(c |h - v u| / T^(gamma / 2)) / T^(delta + gamma d / 2)``, ``T = a |u|^(2 alpha) + 1``.

    ``h`` is the separation in ``d`` space dimensions, ``u`` the lag in time, and ``M_nu`` the Matérn
    correlation, without a factor ``sqrt(2 nu)`` on its argument. The variance is one: wrap the kernel in a
    ``ScaleKernel``. Parameters have shape ``batch_shape``; ``velocity`` has ``[*batch_shape, d]``.

    Args:
        nu: The smoothness in space. 0.5, 1.5 and 2.5 have closed forms.
        learn_nu: Whether ``nu`` is fitted, starting from the given value.
        advection: Whether the field drifts with a learned ``velocity`` v, in units of space per unit of time.
        time_dim: The column of time, counted among ``active_dims`` if those are given.
        **kwargs: ``<name>_prior`` and ``<name>_constraint`` for any parameter, and the arguments of
            ``gpytorch.kernels.Kernel`` such as ``batch_shape`` and ``active_dims``.
    """

    a = Settable("positive", lambda value: value > 0)
    c = Settable("positive", lambda value: value > 0)
    alpha = Settable("in (0, 1]", lambda value: (value > 0) & (value <= 1))
    gamma = Settable("in [0, 1]", lambda value: (value >= 0) & (value <= 1))
    delta = Settable("zero or positive", lambda value: value >= 0)
    nu = Settable("positive", lambda value: value > 0)
    _velocity = Settable("finite", torch.isfinite)
    # A copy whose parameters never change keeps here what it read from nu, as a GPU must stop for each read.
    memo: dict[str, Any] | None = None

    def __init__(
        self,
        nu: float = 1.5,
        learn_nu: bool = False,
        advection: bool = False,
        time_dim: int = -1,
        **kwargs: Any,
    ) -> None:
        priors: dict[str, Prior | None] = {name: kwargs.pop(f"{name}_prior", None) for name in _NAMES}
        given = {name: kwargs.pop(f"{name}_constraint", None) for name in _NAMES}
        if unknown := sorted(kwargs.keys() - {"batch_shape", "active_dims", "ard_num_dims", "eps"}):
            raise TypeError(f"GneitingKernel takes no {unknown}. Set values afterwards: kernel.c = 2.0.")
        if not advection and (priors["velocity"] or given["velocity"]):
            raise ValueError("A prior or constraint on the velocity needs advection=True.")
        super().__init__(**kwargs)
        self.learn_nu, self.advection, self.time_dim = learn_nu, advection, time_dim
        defaults = (log_scale(), log_scale(), Interval(0, 1), Interval(0, 1), Positive(), log_scale())
        for name, default in zip(_NAMES, defaults, strict=False):
            self._register(
                name, self.batch_shape, given[name] or default, priors[name], name != "nu" or learn_nu
            )
        self.nu = nu
        if advection:
            columns = len(self.active_dims) if self.active_dims is not None else self.ard_num_dims or 3
            shape = torch.Size([*self.batch_shape, columns - 1])
            self._register("velocity", shape, given["velocity"], priors["velocity"])

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def velocity(self) -> Tensor | None:
        """The drift, or None without advection."""
        return self._velocity if self.advection else None

    @velocity.setter
    def velocity(self, value: Any) -> None:
        if not self.advection:
            raise ValueError("This kernel has no velocity. Create it with GneitingKernel(advection=True).")
        if shape := torch.as_tensor(value, device="cpu").shape:
            self._resize_velocity(shape[-1])
        self._velocity = value

    def _resize_velocity(self, dims: int) -> None:
        """The number of space dimensions may be unknown until data arrive. Optimisers keep their hold."""
        raw = self.raw_velocity
        if raw.size(-1) != dims:
            raw.data, raw.grad = raw.new_zeros(*raw.shape[:-1], dims), None

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if self.advection and (saved := state_dict.get(f"{prefix}raw_velocity")) is not None:
            self._resize_velocity(saved.size(-1))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def split_columns(self, count: int) -> tuple[list[int], int]:
        """The columns of space and the column of time among ``count`` active ones."""
        if count < 2 or not -count <= self.time_dim < count:
            raise ValueError(
                f"GneitingKernel needs inputs of shape [n, d + 1], with d >= 1 columns of space and time in "
                f"column {self.time_dim}, but got {count} column(s)."
            )
        if self.advection and self.raw_velocity.size(-1) != count - 1:
            if self.raw_velocity.any():
                raise ValueError(
                    f"velocity has {self.raw_velocity.size(-1)} components, but the inputs have {count - 1} "
                    "columns of space. Set one component for each, or select columns with active_dims."
                )
            self._resize_velocity(count - 1)
        time = self.time_dim % count
        return [column for column in range(count) if column != time], time

    def closed_form(self) -> float | None:
        """The half-integer that a fixed ``nu`` equals, if any."""
        return self._remembered("form", lambda: closed_form(self.nu))

    def _remembered(self, name: str, read: Callable[[], Any]) -> Any:
        memo = {} if self.memo is None else self.memo
        if name not in memo:
            memo[name] = read()
        return memo[name]

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("GneitingKernel joins space and time, so it cannot take each column by itself.")
        space, time = self.split_columns(x1.size(-1))
        if not (x1.is_floating_point() and x2.is_floating_point()):
            # Large whole numbers, such as time stamps, keep their differences in float64.
            wide = GneitingKernel.forward(self, as_floating(x1), as_floating(x2), diag)
            return wide.to(self.raw_c.dtype)
        first, second = (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))
        pairs = (..., None) if diag else (..., None, None)
        a, c, alpha, gamma, delta = (getattr(self, name)[pairs] for name in _NAMES[:5])
        lag, velocity = first[..., time] - second[..., time], self.velocity
        squares = lag.new_zeros(())
        # Differences are taken one column at a time: expanding the square would cancel for nearby points.
        for k, column in enumerate(space):
            h = first[..., column] - second[..., column]
            if velocity is not None:
                h = h - velocity[..., k][pairs] * lag
            squares = torch.addcmul(squares, h, h)
        log_t = log_time_factor(lag, a, alpha)
        r2 = squares * torch.exp(2 * c.log() - gamma * log_t)
        form = self.closed_form()
        tables = None if form else self._remembered("tables", lambda: tables_for(self.nu, r2))
        in_space = matern(r2, form or self.nu[pairs], tables)
        return in_space * torch.exp(-(delta + gamma * len(space) / 2) * log_t)

    @torch.no_grad()
    def effective_ranges(self, level: float = 0.05, space_dims: int | None = None) -> tuple[Tensor, Tensor]:
        """The distance at zero lag, and the lag at zero distance, where the correlation falls to ``level``.

        With advection the lag is measured along the drift. It is infinite if the correlation never falls.

        Args:
            level: A correlation between 0 and 1.
            space_dims: The ``d`` of the formula; by default as ``active_dims`` or ``velocity`` imply, else 2.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be a correlation between 0 and 1, not {level!r}.")
        if space_dims is None and self.advection:
            space_dims = self.raw_velocity.size(-1)
        elif space_dims is None:
            space_dims = (
                len(self.active_dims) if self.active_dims is not None else self.ard_num_dims or 3
            ) - 1
        nu = self.nu
        log_level = torch.full_like(nu, level).log()
        log_r, width = torch.zeros_like(nu), 20.0
        for _ in range(55):
            log_r += torch.where(log_matern(torch.exp(2 * log_r), nu) > log_level, width, -width)
            width /= 2
        growth = torch.expm1(-log_level / (self.delta + self.gamma * space_dims / 2))
        return log_r.exp() / self.c, (growth / self.a) ** (0.5 / self.alpha)
