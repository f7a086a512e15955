"""The coordinate of the Gneiting kernel's `a`."""

import math

import torch
from torch import Tensor

from ..kernels import GneitingKernel
from .axes import Raws
from .survey import Term

# Keeps the coordinate alive where delta and gamma are both zero.
_EXPONENT_FLOOR = 0.02
# The largest log T at one gap. It keeps `a` within float32 where the likelihood would send it to infinity.
_LARGEST_LOG = 40.0


class DecayAxis:
    """`a` as the logarithm of `(delta + gamma d / 2) log(a gap^(2 alpha) + 1)`.

    That product is minus the log correlation at one place over one typical time gap. It has no unit, and
    the data determine it well, whereas `a` itself trades off against the other three along a curved ridge.
    """

    def __init__(self, term: Term) -> None:
        self._kernel, self._gap, self._dimensions = term.kernel, term.scales.gap, term.x.size(-1) - 1
        self.start = self.locate()
        self.lower, self.upper = self.start - math.inf, self.start + math.inf

    @staticmethod
    def suits(term: Term, name: str) -> bool:
        """Whether this is an `a` that may take any positive value: other bounds would not be a box."""
        if not isinstance(term.kernel, GneitingKernel) or name != "raw_a":
            return False
        constraint = term.kernel.raw_a_constraint
        return bool((constraint.lower_bound == 0).all() and constraint.upper_bound.isinf().all())

    def locate(self) -> Tensor:
        """The coordinates of the kernel's present values."""
        exponent, unit = self._factors({})
        return (exponent * torch.log1p(self._kernel.a * unit)).log().flatten()

    def decode(self, z: Tensor, known: Raws) -> Raws:
        exponent, unit = self._factors(known)
        a = torch.expm1((z.view_as(exponent).exp() / exponent).clamp_max(_LARGEST_LOG)) / unit
        return {self._kernel.raw_a: self._kernel.raw_a_constraint.inverse_transform(a)}

    def _factors(self, known: Raws) -> tuple[Tensor, Tensor]:
        """The `[*batch]` exponent of `T`, and `gap^(2 alpha)`."""
        alpha, gamma, delta = (self._value(f"raw_{name}", known) for name in ("alpha", "gamma", "delta"))
        return delta + gamma * self._dimensions / 2 + _EXPONENT_FLOOR, self._gap ** (2 * alpha)

    def _value(self, name: str, known: Raws) -> Tensor:
        raw = getattr(self._kernel, name)
        return getattr(self._kernel, f"{name}_constraint").transform(known.get(raw, raw.detach()))
