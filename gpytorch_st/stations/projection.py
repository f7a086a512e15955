"""From longitude and latitude to a plane, in kilometres."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj
from numpy.typing import ArrayLike

# At this distance from its centre, Lambert's azimuthal projection distorts lengths by 8%.
MAX_RADIUS_KM = 5000.0


@dataclass(frozen=True)
class Projection:
    """A map projection.

    Attributes:
        crs: A projected coordinate reference system, as text that pyproj understands.
        max_radius: How far from the plane's origin a place may be, in km.
    """

    crs: str
    max_radius: float = np.inf

    @classmethod
    def around(cls, lon: ArrayLike, lat: ArrayLike) -> "Projection":
        """Lambert's azimuthal equal-area projection, centred on these places."""
        lam, phi = np.radians(lon), np.radians(lat)
        # Unit vectors know nothing of the date line or the poles.
        points = np.column_stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
        # Stepping ever less towards the farthest point finds the centre of the smallest enclosing ball
        # (Badoiu and Clarkson). The mean would sit in the densest cluster and distort remote stations.
        centre = points.mean(axis=0)
        for step in range(2, 200):
            centre += (points[np.argmin(points @ centre)] - centre) / step
        x, y, z = centre
        lon_0, lat_0 = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return cls(f"+proj=laea +lon_0={lon_0:.2f} +lat_0={lat_0:.2f} +datum=WGS84 +units=m", MAX_RADIUS_KM)

    @classmethod
    def from_crs(cls, crs: str | int | pyproj.CRS) -> "Projection":
        """The user's own projected system, such as `"EPSG:5070"`."""
        try:
            system = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise ValueError(
                f"crs {crs!r} is unknown. Give a code such as EPSG:5070, or leave it out."
            ) from None
        if not system.is_projected:
            raise ValueError(f"crs {crs!r} is not a plane. Give a projected system, or leave it out.")
        return cls(system.to_string())

    @cached_property
    def _transformer(self) -> pyproj.Transformer:
        return pyproj.Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)

    def __call__(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """Project `[n]` degrees to `[n, 2]` kilometres."""
        degrees = np.column_stack([lon, lat]).astype(float)
        metres_per_unit = pyproj.CRS(self.crs).axis_info[0].unit_conversion_factor
        # Lists, because pyproj takes an array of one element for a scalar.
        xy = np.column_stack(self._transformer.transform(*degrees.T.tolist())) * metres_per_unit / 1000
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
        return xy
