"""Draw the README's picture: `python docs/images/forecast.py`. The data are simulated."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from gpytorch_st import plots, stations

HORIZON = 5

rows = stations.simulated_network(num_stations=120, num_days=500)
past = rows[rows["date"] <= rows["date"].max() - pd.Timedelta(days=HORIZON)]
forecaster = stations.Forecaster("tmax", preset="paper", covariates=()).fit(past)
forecast = forecaster.forecast(HORIZON)

# Show a typical station: the one with the median error.
verified = forecast.merge(rows, on=["station", "date"])
errors = (verified["mean"] - verified["tmax"]).abs().groupby(verified["station"]).mean().sort_values()
station = errors.index[len(errors) // 2]

figure = Figure(figsize=(10, 3.6), layout="constrained")
figure.suptitle("Daily maximum temperature (°C) on a simulated network")
left, right = figure.subplots(1, 2)
plots.forecast_map(forecast, rows, ax=left)
plots.fan_chart(forecast, rows, "tmax", station, ax=right).set_title("The station with the median error")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
