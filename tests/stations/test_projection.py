import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

from gpytorch_st.stations.projection import Projection

EARTH = pyproj.Geod(ellps="WGS84")


def ring(lon, lat, radius_km, n=360):
    """Places at one geodesic distance from a centre."""
    return EARTH.fwd([lon] * n, [lat] * n, np.arange(n) * 360 / n, [radius_km * 1000.0] * n)[:2]


@pytest.mark.parametrize("centre", [(-95, 40), (180, -17), (0, 0), (20, 90), (-60, -88)])
def test_areas_and_distances_match_the_ellipsoid(centre):
    lon, lat = ring(*centre, 800)
    x, y = Projection.around(lon, lat)(lon, lat).T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert_allclose(area, abs(EARTH.polygon_area_perimeter(lon, lat)[0]) / 1e6, rtol=1e-5)
    geodesic = np.array(EARTH.inv(lon, lat, np.roll(lon, 50), np.roll(lat, 50))[2]) / 1000
    # The projection's scale 800 km from its centre is off by 0.2%.
    assert_allclose(np.hypot(x - np.roll(x, 50), y - np.roll(y, 50)), geodesic, rtol=3e-3)


def test_a_dense_cluster_does_not_push_out_a_remote_station():
    lon, lat = np.append(np.linspace(0, 1, 500), 75), np.zeros(501)
    assert np.abs(Projection.around(lon, lat)(lon, lat)).max() < 4300


def test_a_network_too_wide_for_a_plane():
    lon, lat = [0, 120, -120], [0, 0, 0]
    with pytest.raises(ValueError, match="split the network"):
        Projection.around(lon, lat)(lon, lat)


def test_own_system_in_feet_gives_kilometres():
    a, b = Projection.from_crs("EPSG:2263")([-74, -73.5], [40.7, 40.8])
    assert_allclose(np.linalg.norm(a - b), EARTH.inv(-74, 40.7, -73.5, 40.8)[2] / 1000, rtol=1e-4)


@pytest.mark.parametrize("crs, message", [("EPSG:4326", "not a plane"), ("flat", "unknown")])
def test_unusable_systems(crs, message):
    with pytest.raises(ValueError, match=message):
        Projection.from_crs(crs)


def test_distances_hold_anywhere_on_earth():
    rng = np.random.default_rng(0)
    for centre in zip(rng.uniform(-180, 180, 20), rng.uniform(-90, 90, 20), strict=True):
        lon, lat = np.array(ring(*centre, 300, n=7))
        xy = Projection.around(lon, lat)(lon % 360, lat)
        geodesic = EARTH.inv(lon, lat, np.roll(lon, 3), np.roll(lat, 3))[2] / 1000
        assert_allclose(np.linalg.norm(xy - np.roll(xy, 3, axis=0), axis=1), geodesic, rtol=1e-3)


@pytest.mark.parametrize("lon, lat", [(0, -90), (123, 90), (-180, 0)])
def test_one_station_is_the_centre(lon, lat):
    assert_allclose(Projection.around([lon], [lat])([lon], [lat]), [[0, 0]], atol=1e-6)


@pytest.mark.parametrize(
    "lon, lat, message",
    [
        ([0, 180], [0, 0], "split the network"),
        ([0, np.nan], [0, 0], "no place"),
        ([0], [91], "no place"),
        ([], [], "no places"),
    ],
)
def test_places_without_a_plane(lon, lat, message):
    with pytest.raises(ValueError, match=message):
        Projection.around(lon, lat)(lon, lat)


def test_own_system_that_distorts_the_region_warns():
    # Mercator's scale is the secant of the latitude.
    with pytest.warns(UserWarning, match="multiplies distances by 2 at lon 10, lat 60"):
        Projection.from_crs("EPSG:3857")([10, 10], [0, 60])
