"""`Structure`: which parts the regressor's covariance has."""

from dataclasses import dataclass

from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, ScaleKernel

from ..kernels import AnisotropicKernel, GneitingKernel, SphereKernel
from ..kernels.coordinates import CoordinateKernel
from ..kernels.matern import CLOSED_FORMS
from .columns import Columns


@dataclass(frozen=True)
class Structure:
    """A sum of Gneiting kernels or, without time, of Matérn kernels.

    Attributes:
        columns: The roles of the columns.
        nus: The smoothness of each term.
        learn_nu: Whether those are only starting values.
        drift: Whether the first term has a velocity.
        stations: Whether a further term in space alone gives each place a lasting effect.
        anisotropic: Whether ranges depend on the direction.
    """

    columns: Columns
    nus: tuple[float, ...]
    learn_nu: bool = False
    drift: bool = False
    stations: bool = False
    anisotropic: bool = False

    def __str__(self) -> str:
        kind, count = "Matérn" if self.columns.time is None else "Gneiting", len(self.nus)
        smoothness = (
            "learned smoothness" if self.learn_nu else f"smoothness {' and '.join(map(str, self.nus))}"
        )
        extras = {
            "station effects": self.stations,
            "drift": self.drift,
            "anisotropy": self.anisotropic,
            "on the globe": self.columns.lon_lat,
        }
        terms = f"one {kind} term" if count == 1 else f"{count} {kind} terms"
        return ", ".join([f"{terms} of {smoothness}", *(name for name, used in extras.items() if used)])

    def kernel(self) -> Kernel:
        """Return a new kernel, with its parameters unset."""
        columns, time = self.columns, self.columns.time
        mapped = columns.lon_lat or (columns.space if self.anisotropic else [])
        count = len(columns.seen) + bool(columns.lon_lat)
        if time is not None and mapped:
            others = [k for k in range(len(columns.seen)) if k not in mapped]
            time = count - len(others) + others.index(time)
        parts: list[Kernel] = [
            self._term(nu, -1 if time == count - 1 else time, self.drift and not k)
            for k, nu in enumerate(self.nus)
        ]
        if self.stations:
            parts.append(MaternKernel(0.5, active_dims=[k for k in range(count) if k != time]))
        kernel = ScaleKernel(parts[0]) if len(parts) == 1 else AdditiveKernel(*map(ScaleKernel, parts))
        if self.anisotropic:
            return AnisotropicKernel(kernel, mapped, degrees=bool(columns.lon_lat))
        return SphereKernel(kernel, *columns.lon_lat) if columns.lon_lat else kernel

    def _term(self, nu: float, time: int | None, drift: bool) -> Kernel:
        if time is not None:
            return GneitingKernel(nu, self.learn_nu, drift, time)
        if drift or nu not in CLOSED_FORMS:
            raise ValueError("Without time, nu must be 0.5, 1.5 or 2.5, and there is no advection.")
        return MaternKernel(nu)


def terms_of(kernel: Kernel) -> list[ScaleKernel]:
    """Return the scaled terms of a `Structure`'s kernel. That of the stations is last."""
    kernel = kernel.base_kernel if isinstance(kernel, CoordinateKernel) else kernel
    return list(kernel.kernels) if isinstance(kernel, AdditiveKernel) else [kernel]
