"""Small networks and forecasters for the tests."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from gpytorch_st import fit
from gpytorch_st.stations import Forecaster, model
from gpytorch_st.stations.simulated import simulated_network


def weather(stations, days, seed=0):
    rows = simulated_network(stations, days, seed)
    anomaly = rows["tmax"] - rows.groupby("station")["tmax"].transform("median")
    return rows.assign(prcp=(anomaly.clip(lower=0) ** 1.5).round(1))


def started(rows, target="tmax", **options):
    """A forecaster whose covariance stays at its starting values, which is quick."""
    with mock.patch.object(model, "fit", partial(fit, max_iterations=0)):
        return Forecaster(target, **{"num_neighbors": 5, "num_inducing": 20, **options}).fit(rows)


def by_station(rows, values):
    return np.asarray(values)[pd.factorize(rows["station"], sort=True)[0]]
