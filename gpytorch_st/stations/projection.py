"""Conversion of longitudes and latitudes to a plane in kilometres, or to the unit sphere."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj
from numpy.typing import ArrayLike

# At this distance from its centre, Lambert's azimuthal projection distorts lengths by 8%.
MAX_RADIUS_KM = 5000.0
# A user's projection that distorts lengths by more than this factor is probably meant for another region.
_MAX_SCALE = 1.25


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Return ``[..., 3]`` points on the unit sphere.

    Their Euclidean distances increase with the great-circle distance, even across the date line or a pole.
    """
    east, north = np.radians(np.asarray(lon, dtype=float)), np.radians(np.asarray(lat, dtype=float))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


@dataclass(frozen=True)
class Projection:
    """A map projection.

    Attributes:
        crs: A projected coordinate reference system, as text that pyproj understands.
        max_radius: The greatest distance in km that a place may have from the origin of the plane.
    """

    crs: str
    max_radius: float = np.inf

    @classmethod
    def around(cls, lon: ArrayLike, lat: ArrayLike) -> "Projection":
        """Return Lambert's azimuthal equal-area projection, centred on these places."""
        points = unit_vectors(*_degrees(lon, lat).T)
        if not len(points):
            raise ValueError("There are no places to centre a projection on.")
        # Shrinking steps towards the farthest point converge to the centre of the smallest enclosing ball
        # (Badoiu and Clarkson). The mean would lie in the densest cluster and distort remote stations.
        centre = points.mean(axis=0)
        for step in range(2, 200):
            centre += (points[np.argmin(points @ centre)] - centre) / step
        x, y, z = centre
        lon_0, lat_0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return cls(f"+proj=laea +lon_0={lon_0:.2f} +lat_0={lat_0:.2f} +datum=WGS84 +units=m", MAX_RADIUS_KM)

    @classmethod
    def from_crs(cls, crs: str | int | pyproj.CRS) -> "Projection":
        """Validate and return a projected system such as ``"EPSG:5070"``."""
        try:
            system = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise ValueError(
                f"crs {crs!r} is unknown. Give a code such as EPSG:5070, or leave it out."
            ) from None
        if (
            not system.is_projected
            or not system.ellipsoid
            or abs(system.ellipsoid.semi_major_metre - 6.37e6) > 1e5
        ):
            raise ValueError(
                f"crs {crs!r} is not a plane on Earth. Give a projected system, or leave it out."
            )
        return cls(system.to_string())

    @cached_property
    def _transformer(self) -> pyproj.Transformer:
        return pyproj.Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)

    @cached_property
    def _metres_per_unit(self) -> float:
        return pyproj.CRS(self.crs).axis_info[0].unit_conversion_factor

    def __call__(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """Project ``[n]`` longitudes and latitudes in degrees to ``[n, 2]`` coordinates in km."""
        degrees = _degrees(lon, lat)
        # Pass lists, because pyproj takes an array of one element for a scalar.
        xy = np.column_stack(self._transformer.transform(*degrees.T.tolist())) * self._metres_per_unit / 1000
        radius = np.hypot(*xy.T)
        if not (np.isfinite(radius) & (radius <= self.max_radius)).all():
            far_lon, far_lat = degrees[np.argmax(radius)]
            problem = (
                f"is more than {self.max_radius:,.0f} km from the network's centre, too far for one plane"
                if np.isfinite(self.max_radius)
                else f"is outside the projection {self.crs}"
            )
            raise ValueError(
                f"The place at lon {far_lon:g}, lat {far_lat:g} {problem}. "
                "Check the coordinates, split the network into regions, or choose a crs that covers it."
            )
        if len(degrees) and not np.isfinite(self.max_radius):
            self._check_scale(degrees[:: len(degrees) // 500 + 1])
        return xy

    def _check_scale(self, degrees: np.ndarray) -> None:
        """Warn if the projection badly distorts steps of 100 m in any of four directions."""
        lon, lat = np.repeat(degrees, 4, axis=0).T
        azimuth = np.tile([0.0, 45, 90, 135], len(degrees))
        ends = pyproj.Geod(ellps="WGS84").fwd(lon, lat, azimuth, np.full(len(lon), 100.0))[:2]
        steps = np.subtract(self._transformer.transform(*ends), self._transformer.transform(lon, lat))
        scale = np.hypot(*steps) * self._metres_per_unit / 100
        worst = np.abs(np.log(scale.clip(1e-9))).argmax()
        if not 1 / _MAX_SCALE <= scale[worst] <= _MAX_SCALE:
            warnings.warn(
                f"The projection {self.crs} multiplies distances by {scale[worst]:.3g} "
                f"at lon {lon[worst]:g}, lat {lat[worst]:g}. "
                "Choose a crs made for this region, or leave it out.",
                stacklevel=3,
            )


def _degrees(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Validate longitudes and latitudes, and return them as ``[n, 2]``."""
    degrees = np.column_stack([lon, lat]).astype(float)
    if not (on_earth := (np.abs(degrees) <= [360, 90]).all(axis=1)).all():
        bad_lon, bad_lat = degrees[on_earth.argmin()]
        raise ValueError(f"lon {bad_lon:g}, lat {bad_lat:g} is no place on Earth. Give decimal degrees.")
    return degrees
