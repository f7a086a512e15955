import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from gpytorch_st import plots


def test_a_map_has_its_unit_and_the_coast_of_ireland():
    places = pd.DataFrame({"station": ["A", "B"], "lon": [-9.5, -6.5], "lat": [52.0, 54.5]})
    forecast = places.assign(date=pd.Timestamp("2020-01-02"), lead=1, mean=[4.0, 2.5])
    forecast.attrs["units"] = "m/s"
    ax = plots.forecast_map(forecast, places, ax=Figure().subplots())
    assert ax.figure.axes[1].get_ylabel() == "mean (m/s)" and ax.dataLim.width == 3
    coast = ax.lines[0].get_xydata()
    malin_head, athlone = (
        np.nanmin(np.hypot(*(coast - place).T)) for place in ([-7.37, 55.38], [-7.94, 53.42])
    )
    assert malin_head < 0.15 and athlone > 0.6
