"""The forecast that nothing will change."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..projection import unit_vectors


def persistence(
    known: pd.DataFrame, target: str, places: pd.DataFrame, origins: pd.DatetimeIndex
) -> np.ndarray:
    """`[origins, places]` forecasts, which hold for every lead.

    A station of `known` gets its latest value. Any other place gets the value of the nearest station among
    those that reported on the latest day with a report.
    """
    rows = known.dropna(subset=target)
    late = rows["date"] >= origins[0]
    rows = pd.concat([rows[~late].drop_duplicates("station", keep="last"), rows[late]])
    table = rows.pivot(index="date", columns="station", values=target).reindex(columns=places["station"])
    days = table.index.searchsorted(origins, side="right") - 1
    reports, latest = table.to_numpy()[days], table.ffill().to_numpy()[days]
    points = unit_vectors(places["lon"], places["lat"])
    for forecast, report in zip(latest, reports, strict=True):
        if (unseen := np.isnan(forecast)).any():
            sources = np.flatnonzero(~np.isnan(report))
            forecast[unseen] = report[sources[KDTree(points[sources]).query(points[unseen])[1]]]
    return latest
