"""A simulated station network, for trying things out without any data."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .mean.effects import YEAR
from .projection import Projection

# Weather on two scales, each as (sd in °C, Matérn length in km, correlation from one day to the next).
_SCALES = ((4.0, 600.0, 0.7), (1.5, 120.0, 0.3))
_NOISE_SD = 0.5
_MISSING = 0.02


def simulated_network(num_stations: int, num_days: int, seed: int = 0) -> pd.DataFrame:
    """Simulate daily maximum temperatures from 1 January 2021, in the form that `read` returns.

    Large weather systems outlast small ones, so space and time do not separate; but the field is no
    Gneiting process, and the forecaster has to approximate it as it would real weather.
    """
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-102, -86, num_stations).round(4), rng.uniform(34, 45, num_stations).round(4)
    xy = Projection.around(lon, lat)(lon, lat)
    summer = -np.cos(2 * np.pi * (np.arange(num_days)[:, None] - 15) / YEAR)
    climate = 19 - 0.8 * (lat - 40) + rng.normal(0, 0.7, num_stations) + (13 + 0.5 * (lat - 40)) * summer
    tmax = climate + rng.normal(0, _NOISE_SD, climate.shape)
    for sd, length, memory in _SCALES:
        r = np.sqrt(3) * cdist(xy, xy) / length
        root = np.linalg.cholesky((1 + r) * np.exp(-r) + 1e-9 * np.eye(num_stations))
        weather = sd * rng.standard_normal(climate.shape) @ root.T
        for day in range(1, num_days):
            weather[day] = memory * weather[day - 1] + np.sqrt(1 - memory**2) * weather[day]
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
    return rows[rng.random(len(rows)) >= _MISSING].reset_index(drop=True)
