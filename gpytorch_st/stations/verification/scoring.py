"""From stored parameters to the tables of forecasts and of scores."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from ... import scores
from ...likelihoods import ZeroCensoredPowerNormal
from ..reading import DataWarning
from .outside import CASE
from .periods import Arrays, distribution
from .plan import QUANTILES, Plan

Terms = dict[str, np.ndarray]


def list_cases(rows: pd.DataFrame, plan: Plan, outside: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Every origin, station and lead up to the end, with what was observed and what outsiders forecast.

    The index is the position in the periods' flattened arrays.
    """
    origins, stations = plan.periods[0].append(plan.periods[1:]), plan.stations("observed", "withheld")
    origin, station, lead = np.indices((len(origins), len(stations), plan.horizon)).reshape(3, -1)
    cases = pd.DataFrame(
        {
            "station": stations.take(station),
            "setting": plan.settings[stations].array.take(station),
            "origin": origins[origin].astype(rows["date"].dtype),
            "date": (origins[origin] + pd.to_timedelta(lead + 1, unit="D")).astype(rows["date"].dtype),
            "lead": lead + 1,
        }
    )
    cases = cases[cases["date"] <= plan.end]
    cases["observed"] = _look_up(rows[rows["date"] > origins[0]], ["station", "date"], plan.target, cases)
    if cases["observed"].isna().all():
        raise ValueError(f"None of the backtest's stations has {plan.target} from start to end. Change them.")
    for name, table in outside.items():
        cases[name] = _look_up(table, CASE, "value", cases)
        if (cases[name].isna() | cases["observed"].isna()).all():
            raise ValueError(
                f"The outside forecast {name!r} shares no station, date and lead with the observations to "
                "score. Check its station ids and dates, and that its leads are in days."
            )
    return cases


def evaluate(
    cases: pd.DataFrame, periods: list[Arrays], horizon: int, outside: Iterable[str], seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The forecasts and the scores, as `Backtest` describes them."""
    kept, seen = cases.index.to_numpy(), cases["observed"].notna().to_numpy()
    gp, regression = (
        np.concatenate([period[name].reshape(len(period[name]), -1) for period in periods], axis=1)[:, kept]
        for name in ("gp", "regression")
    )
    forecast, scored, y = distribution(gp), distribution(gp[:, seen]), cases["observed"].to_numpy()[seen]
    table = cases.drop(columns=list(outside)).reset_index(drop=True)
    table["mean"], table["sd"] = forecast.mean.numpy(), forecast.stddev.numpy()
    for name, level in QUANTILES.items():
        table[name] = forecast.icdf(torch.from_numpy(np.array(level))).numpy()
    if isinstance(forecast, ZeroCensoredPowerNormal):
        table["p_wet"] = forecast.p_wet.numpy()
    table.loc[seen, "pit"] = scores.randomized_pit(y, scored, seed)
    table["persistence"] = np.concatenate([period["persistence"].ravel() for period in periods])[
        kept // horizon
    ]
    table["regression"] = distribution(regression).mean.numpy()
    for name in outside:
        table[name] = cases[name].to_numpy()

    verified = table[seen]
    terms = {
        name: _point_terms(y, verified["mean" if name == "gp" else name].to_numpy(), "p_wet" in table)
        for name in ("gp", "persistence", "regression", *outside)
    }
    terms["gp"] |= _distribution_terms(y, scored)
    terms["regression"] |= _distribution_terms(y, distribution(regression[:, seen]))
    return table, _averages(verified, terms)


def _look_up(table: pd.DataFrame, keys: list[str], column: str, cases: pd.DataFrame) -> np.ndarray:
    values = table[keys].assign(value=table[column].astype(float))
    return cases[keys].merge(values, how="left", on=keys)["value"].to_numpy()


def _point_terms(y: np.ndarray, value: np.ndarray, rain: bool) -> Terms:
    """Each case's term of each metric; NaN where it has none."""
    error = np.abs(value - y)
    terms = {"rmse": error**2, "mae": error, "crps": error}
    if rain:
        terms |= {"mae": np.where(y > 0, error, np.nan), "brier": ((value > 0) != (y > 0)).astype(float)}
    return terms


def _distribution_terms(y: np.ndarray, forecast: Distribution) -> Terms:
    terms = {
        "crps": scores.cases.crps(y, forecast),
        "log_score": scores.cases.log_score(y, forecast),
        "coverage90": scores.cases.covered(y, forecast, 0.9),
    }
    if isinstance(forecast, ZeroCensoredPowerNormal):
        terms["mae"] = np.where(y > 0, np.abs(forecast.given_wet.median.numpy() - y), np.nan)
        terms["brier"] = np.square(forecast.p_wet.numpy() - (y > 0))
    return terms


def _averages(verified: pd.DataFrame, terms: Mapping[str, Terms]) -> pd.DataFrame:
    days = (verified["date"] - verified["date"].min()).dt.days.to_numpy()
    records: dict[str, list[tuple]] = {model: [] for model in terms}
    lost = 0
    for (setting, lead), group in sorted(verified.groupby(["setting", "lead"]).indices.items()):
        present = {model: ~np.isnan(metrics["rmse"][group]) for model, metrics in terms.items()}
        present = {model: mask for model, mask in present.items() if mask.any()}
        shared = group[np.logical_and.reduce(list(present.values()))]
        lost += len(group) - len(shared)
        for model in present:
            for metric, values in terms[model].items():
                if not len(used := shared[~np.isnan(values[shared])]):
                    continue
                value, error = values[used].mean(), scores.standard_error(values[used], days[used], lead=lead)
                if metric == "rmse" and value > 0:
                    value, error = np.sqrt(value), error / (2 * np.sqrt(value))
                records[model].append((model, setting, lead, metric, value, error, len(used)))
    if lost:
        warnings.warn(
            f"{lost:,} of {len(verified):,} cases lack an outside forecast, and are left out of every "
            "model's scores.",
            DataWarning,
            stacklevel=4,
        )
    columns = ["model", "setting", "lead", "metric", "value", "se", "cases"]
    return pd.DataFrame([record for model in records.values() for record in model], columns=columns)
