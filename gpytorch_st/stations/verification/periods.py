"""Make and checkpoint the forecasts of one period, which is all the origins between two refits."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree
from torch.distributions import Distribution, Normal

from ..._files import replacing
from ...likelihoods import ZeroCensoredPowerNormal
from ..forecaster import Forecaster
from ..projection import unit_vectors
from ..screening import screen_for_update
from .design import DAY, BacktestDesign

PeriodForecasts = dict[str, np.ndarray]


def run_period(
    forecaster: Forecaster, rows: pd.DataFrame, design: BacktestDesign, number: int, screen: bool
) -> PeriodForecasts:
    """Forecast from each origin of a period.

    A refit starts from the first fit, not from the previous one, so periods can run in any order.

    Args:
        forecaster: The fit to the days before the backtest. It is changed.
        rows: All observations, sorted by date.
        design: The stations, origins and leads.
        number: Which of its periods to run.
        screen: Whether the forecaster screens its data.

    Returns:
        ``gp`` and ``regression``, ``[parameters, origins, stations, leads]``, and ``persistence``,
        ``[origins, stations]``.
    """
    origins, fitted_until = design.periods[number], design.periods[0][0]
    known, places = design.training_rows(rows, origins[-1]), forecast_places(rows, design, origins[0])
    screened = without_wild_values(forecaster, known, origins[0] - 30 * DAY) if screen else known
    if design.refit and number > 0:
        fitted_until = origins[0]
        forecaster.fit(design.training_rows(rows, fitted_until), progress=False, warm=True, screen=screen)
    later = known[known["date"] > fitted_until]
    gp, regression, done = [], [], 0
    for origin, stop in zip(origins, later["date"].searchsorted(origins, side="right"), strict=True):
        if stop > done:
            forecaster.update(later.iloc[done:stop], screen=screen)
        done = stop
        prediction = forecaster.predict(design.horizon, at=places, origin=origin)
        gp.append(_parameters(prediction.distribution))
        regression.append(_parameters(prediction.baseline))
    shape = (-1, len(origins), len(places), design.horizon)
    return {
        "gp": np.stack(gp, axis=1).reshape(shape),
        "regression": np.stack(regression, axis=1).reshape(shape),
        "persistence": persistence(screened, design.target, places, origins),
    }


def without_wild_values(forecaster: Forecaster, rows: pd.DataFrame, since: pd.Timestamp) -> pd.DataFrame:
    """Empty the values after ``since`` that the forecaster finds wild, each beside its own day's values."""
    late = rows["date"] > since
    screened, _ = screen_for_update(rows[late], forecaster._state, refuse=False)
    return pd.concat([rows[~late], screened])


def forecast_places(rows: pd.DataFrame, design: BacktestDesign, origin: pd.Timestamp) -> pd.DataFrame:
    """Return the stations to forecast, with their latest position and covariates up to ``origin``."""
    past = rows[rows["date"] <= origin].drop(columns=["date", design.target])
    return past.groupby("station").last().loc[design.stations("observed", "withheld")].reset_index()


def distribution(parameters: np.ndarray) -> Distribution:
    """Return the forecast distribution for ``[2, n]`` normal or ``[3, n]`` censored parameters."""
    tensors = torch.from_numpy(np.ascontiguousarray(parameters))
    return Normal(tensors[0], tensors[1]) if len(tensors) == 2 else ZeroCensoredPowerNormal(*tensors)


def _parameters(forecast: Distribution) -> np.ndarray:
    names = ("loc", "scale") if isinstance(forecast, Normal) else ("loc", "scale", "power")
    return np.stack([getattr(forecast, name).detach().cpu().double().numpy() for name in names])


def persistence(
    known: pd.DataFrame, target: str, places: pd.DataFrame, origins: pd.DatetimeIndex
) -> np.ndarray:
    """Return the ``[origins, places]`` persistence forecasts, which are the same for every lead.

    A station of ``known`` gets its latest value. Any other place gets the value of the nearest station among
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


class BacktestCheckpoint:
    """The folder from which an interrupted backtest resumes.

    It holds the first fit, each finished period, and a record of the options and a hash of the data, so that
    a different backtest cannot resume from it.
    """

    def __init__(self, folder: Path, rows: pd.DataFrame, options: Mapping[str, object]) -> None:
        self.model, self._folder, self._record = folder / "first-fit.gst", folder, folder / "backtest.json"
        digest = hashlib.sha256(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
        digest.update(repr(list(rows.columns)).encode())
        identity = {**options, "data": digest.hexdigest(), "version of gpytorch_st": version("gpytorch_st")}
        self.identity = text = json.dumps(identity, indent=1, default=str)
        folder.mkdir(parents=True, exist_ok=True)
        # An attempt that saved nothing, say after a misspelt option, must not block the next one.
        if self.model.exists() or any(folder.glob("period-*.npz")):
            self._check(json.loads(text))
        else:
            with replacing(self._record) as path:
                path.write_text(text, encoding="utf-8")

    def load(self, number: int) -> PeriodForecasts | None:
        """Return a finished period, or ``None`` if it is missing or damaged and must be run."""
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return {name: arrays[name] for name in ("gp", "regression", "persistence")}
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return None

    def save(self, number: int, arrays: PeriodForecasts) -> None:
        """Save a finished period."""
        with replacing(self._path(number)) as path:
            np.savez(path, allow_pickle=False, **arrays)

    def _path(self, number: int) -> Path:
        return self._folder / f"period-{number:04d}.npz"

    def _check(self, identity: dict[str, object]) -> None:
        remedy = "Choose another folder, or delete that one to start again."
        try:
            saved = dict(json.loads(self._record.read_text(encoding="utf-8")))
        except (FileNotFoundError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._record} is missing or damaged, so {self._folder} cannot be resumed. {remedy}"
            ) from error
        if changed := [name for name in {**saved, **identity} if saved.get(name) != identity.get(name)]:
            raise ValueError(
                f"{self._folder} holds a backtest that differs in: {', '.join(changed)}. {remedy}"
            )
