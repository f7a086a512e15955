"""Small networks and forecasters for the tests."""

from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from gpytorch_st import fit
from gpytorch_st.stations import Forecaster
from gpytorch_st.stations.models import paper, tuned
from gpytorch_st.stations.simulated import simulated_network


def weather(stations, days, seed=0):
    rows = simulated_network(stations, days, seed)
    anomaly = rows["tmax"] - rows.groupby("station")["tmax"].transform("median")
    return rows.assign(prcp=(anomaly.clip(lower=0) ** 1.5).round(1))


def started(rows, target="tmax", **options):
    """A forecaster whose covariance stays at its starting values, which is quick. By default the paper's."""
    idle = partial(fit, max_iterations=0)
    with mock.patch.object(paper, "fit", idle), mock.patch.object(tuned, "fit", idle):
        options = {"num_neighbors": 5, "num_inducing": 20, "preset": "paper", **options}
        return Forecaster(target, **options).fit(rows)


def by_station(rows, values):
    return np.asarray(values)[pd.factorize(rows["station"], sort=True)[0]]
