"""The fitted correlation beside that of the data."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ..forecaster import Forecaster

_LAGS, _BINS = (0, 1, 2, 3), 15
# Enough for a smooth picture, at a cost that does not grow with the data.
_MOST_STATIONS, _MOST_DAYS = 500, 1096


def correlations(forecaster: Forecaster, rows: pd.DataFrame) -> pd.DataFrame:
    """`lag` in days, `distance` in km, and the `empirical` and `fitted` correlation of the anomalies.

    Pairs of stations are pooled in bins of distance; a station paired with itself has a bin of its own.
    """
    days = pd.date_range(rows["date"].min(), rows["date"].max())[-_MOST_DAYS:]
    stations = np.random.default_rng(0).permutation(rows["station"].unique().tolist())[:_MOST_STATIONS]
    anomalies = forecaster.anomalies(rows[(rows["date"] >= days[0]) & rows["station"].isin(stations)])
    table = anomalies.pivot(index="date", columns="station", values="anomaly").reindex(days)
    xy = anomalies.groupby("station")[["x", "y"]].last().loc[table.columns]
    distance = cdist(xy, xy).ravel()
    # The bins widen with distance, since the shape near zero matters most.
    bins = 1 + np.ceil(_BINS * np.sqrt(distance / (distance.max() or 1))).astype(int)
    bins[:: len(xy) + 1] = 0
    present, values = table.notna().to_numpy(float), (table - table.mean(axis=None)).fillna(0).to_numpy()

    def pooled(early: np.ndarray, late: np.ndarray, lag: int, weight: np.ndarray | int = 1) -> np.ndarray:
        return np.bincount(bins, weight * (early[: len(days) - lag].T @ late[lag:]).ravel())

    parts = []
    for lag in _LAGS:
        spread = np.sqrt(pooled(values**2, present, lag) * pooled(present, values**2, lag))
        used = np.flatnonzero(spread > 0)
        used = used[used > 0] if lag == 0 else used
        centres = pooled(present, present, lag, distance)[used] / pooled(present, present, lag)[used]
        empirical = pooled(values, values, lag)[used] / spread[used]
        parts.append(pd.DataFrame({"lag": lag, "distance": centres, "empirical": empirical}))
    result = pd.concat(parts, ignore_index=True)
    return result.assign(fitted=forecaster.correlation(result["distance"], result["lag"]))
