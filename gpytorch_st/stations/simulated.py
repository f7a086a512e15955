"""A simulated station network, for examples and tests."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .mean.effects import YEAR
from .projection import Projection

# Two independent AR(1) fields, each as (sd in °C, Matérn lengthscale in km, lag-one correlation).
_SCALES = ((4.0, 600.0, 0.7), (1.5, 120.0, 0.3))
_NOISE_SD = 0.5
_MISSING_FRACTION = 0.02


def simulated_network(num_stations: int, num_days: int, seed: int = 0) -> pd.DataFrame:
    """Simulate daily maximum temperatures in the central United States from 1 January 2021.

    Large weather systems last longer than small ones, so the covariance is not separable. It is not a
    Gneiting covariance either, so the forecaster has to approximate it as it would real weather.

    Args:
        num_stations: The number of stations, which are placed at random.
        num_days: The number of days.
        seed: The random seed.

    Returns:
        A table like those of `read`, with ``station``, ``date``, ``lon``, ``lat`` and ``tmax`` in °C.
        About 2% of the rows are left out at random.

    Example:
        >>> from gpytorch_st.stations import simulated_network
        >>> rows = simulated_network(num_stations=3, num_days=10)
        >>> list(rows.columns), rows["station"].nunique()
        (['station', 'date', 'lon', 'lat', 'tmax'], 3)
    """
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-102, -86, num_stations).round(4), rng.uniform(34, 45, num_stations).round(4)
    xy = Projection.around(lon, lat)(lon, lat)
    summer = -np.cos(2 * np.pi * (np.arange(num_days)[:, None] - 15) / YEAR)
    climate = 19 - 0.8 * (lat - 40) + rng.normal(0, 0.7, num_stations) + (13 + 0.5 * (lat - 40)) * summer
    tmax = climate + rng.normal(0, _NOISE_SD, climate.shape)
    for sd, lengthscale, rho in _SCALES:
        r = np.sqrt(3) * cdist(xy, xy) / lengthscale
        root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-9 * np.eye(num_stations))
        weather = sd * rng.standard_normal(climate.shape) @ root.T
        for day in range(1, num_days):
            weather[day] = rho * weather[day - 1] + np.sqrt(1 - rho**2) * weather[day]
        tmax += weather
    rows = pd.DataFrame(
        {
            "station": np.tile([f"SIM{i + 1:04d}" for i in range(num_stations)], num_days),
            "date": pd.date_range("2021-01-01", periods=num_days, unit="s").repeat(num_stations),
            "lon": np.tile(lon, num_days),
            "lat": np.tile(lat, num_days),
            "tmax": tmax.ravel().round(1),
        }
    )
    return rows[rng.random(len(rows)) >= _MISSING_FRACTION].reset_index(drop=True)
