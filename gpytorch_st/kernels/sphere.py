"""`SphereKernel`, and the conversions between degrees and Cartesian coordinates."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .coordinates import CoordinateKernel

EARTH_RADIUS = 6371.0  # in km


class SphereKernel(CoordinateKernel):
    """A kernel on the globe: ``base_kernel`` on Cartesian coordinates, for inputs in degrees.

    The base kernel sees three Cartesian columns in the unit of ``radius``, and then the other columns in
    their order. Its distances are therefore chords, with which every kernel stays valid. A chord is within
    0.1% of the great circle up to 980 km. Longitudes may count from -180 or from 0.

    Args:
        base_kernel: Any GPyTorch kernel. Its ``active_dims`` count among the columns that it sees.
        lon_dim: The column of the longitude, counted among ``active_dims`` if those are given.
        lat_dim: The column of the latitude.
        radius: The radius of the sphere. The default is the Earth's in km.
        **kwargs: The arguments of ``gpytorch.kernels.Kernel``, such as ``active_dims``.

    Raises:
        ValueError: When called, if a latitude lies beyond 90 degrees.

    Example:
        >>> import gpytorch, torch
        >>> from gpytorch_st import SphereKernel
        >>> kernel = SphereKernel(gpytorch.kernels.MaternKernel(nu=0.5).initialize(lengthscale=222.4))
        >>> x = torch.tensor([[179.0, 0.0], [-179.0, 0.0]])  # 222.4 km apart, across the date line
        >>> round(kernel(x).to_dense()[0, 1].item(), 3)  # exp(-1)
        0.368
    """

    def __init__(
        self,
        base_kernel: Kernel,
        lon_dim: int = 0,
        lat_dim: int = 1,
        radius: float = EARTH_RADIUS,
        **kwargs: Any,
    ) -> None:
        if not (isinstance(radius, Real) and 0 < radius < math.inf):
            raise ValueError(f"radius must be a positive number, not {radius!r}.")
        super().__init__(base_kernel, (lon_dim, lat_dim), 3, **kwargs)
        self.radius: float = float(radius)

    @property
    def lon_dim(self) -> int:
        """The column of the longitude."""
        return self.dims[0]

    @property
    def lat_dim(self) -> int:
        """The column of the latitude."""
        return self.dims[1]

    def extra_repr(self) -> str:
        """Return the options that ``repr`` shows."""
        return f"lon_dim={self.lon_dim}, lat_dim={self.lat_dim}, radius={self.radius:g}"

    def coordinates(self, x: Tensor, check: bool = True) -> Tensor:
        """Return the ``[..., 3]`` Cartesian coordinates of ``[..., 2]`` longitudes and latitudes."""
        return cartesian(x, self.radius, check)

    def identity(self) -> Hashable:
        """Return the class and the radius, which determine the coordinates."""
        return type(self).__qualname__, self.radius


def cartesian(x: Tensor, radius: float = EARTH_RADIUS, check: bool = True) -> Tensor:
    """Return ``[..., 3]`` coordinates for ``[..., 2]`` degrees, refusing bad latitudes if ``check``."""
    lon, lat = x.unbind(-1)
    if check and bool((beyond := lat.detach().abs() > 90).any()):
        raise ValueError(
            f"Latitudes must lie between -90 and 90 degrees, but one is {float(lat.detach()[beyond][0]):g}. "
            "Check that lon_dim and lat_dim name the right columns: by default the longitude comes first."
        )
    # Each place gets the very same coordinates however it is written, as at 180 and -180 or at a pole.
    lon = torch.deg2rad(lon - 360 * ((lon.detach() + 180) / 360).floor())
    from_axis = radius * torch.deg2rad(torch.where(lat > 0, 90 - lat, 90 + lat)).sin()
    return torch.stack([from_axis * lon.cos(), from_axis * lon.sin(), radius * lat.deg2rad().sin()], -1) + 0.0


def degrees(points: Tensor) -> Tensor:
    """Return the ``[..., 2]`` longitudes and latitudes of the directions of ``[..., 3]`` points."""
    x, y, z = points.unbind(-1)
    return torch.stack([y.atan2(x).rad2deg(), z.atan2(x.hypot(y)).rad2deg().clamp(-90, 90)], -1)
