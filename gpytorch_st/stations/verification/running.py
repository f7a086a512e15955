"""The rolling evaluation."""

import os
from collections.abc import Collection, Mapping
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

from ..._ranks import ALONE, Ranks
from ...distributed import join
from ..checks import check_horizon, observations
from ..forecaster import Forecaster
from ..reading import canonical
from ..reading.columns import KEYS
from .correlations import correlations
from .outside import outside_forecasts
from .periods import Arrays, locate, run_period
from .plan import Plan, make_plan
from .result import Backtest
from .scoring import evaluate, list_cases
from .store import Store

# Seconds that a rank waits for others, which may have a whole refit more to do.
_PATIENCE = 86_400.0


def backtest(
    df: pd.DataFrame,
    target: str,
    start: object,
    *,
    end: object = None,
    horizon: int | None = None,
    holdout: float | Collection[str] = 0.25,
    completeness: float = 0.8,
    refit: str | int | None = "monthly",
    outside: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Forecast every day from `start` on from the days before it, and score the forecasts.

    Args:
        df: Observations, as `read` returns or accepts them.
        target: The column to forecast.
        start: The first day to forecast, as a date or ISO text. The days before it make the first fit.
        end: The last day to forecast; by default, the last with a value.
        horizon: The longest lead in days; by default 3 for `prcp`, otherwise 5.
        holdout: The share of stations that the model never sees, or their ids.
        completeness: A station takes part if it has a value on this share of the days in the year
            before `start`.
        refit: `"weekly"`, `"monthly"`, `"quarterly"`, `"yearly"`, a number of days, or `None` for never.
        outside: Other forecasts to score, by name. Each is a table (DataFrame or file) with `station`,
            `date`, `lead` and the target, or an `HourlyGrid` or its source.
        checkpoint: A folder for finished periods. The same call resumes from it.
        distributed: Whether the ranks that `torchrun` started share the periods. All must make the same call,
            and all get the whole result.
        seed: Fixes the withheld stations, the forecaster and the randomised PIT.
        progress: Whether to show a progress bar; by default, on a terminal.
        **options: Passed to `Forecaster`.

    Returns:
        The scores and the forecasts.

    Example:
        >>> result = backtest(read("observations.csv"), "tmax", "1993-01-01")
        >>> result.write("backtest")
    """
    forecaster = Forecaster(target, seed=seed, **options)
    target = forecaster.target
    horizon = (3 if target == "prcp" else 5) if horizon is None else horizon
    check_horizon(horizon)
    rows = _checked(df, forecaster)
    plan = make_plan(
        rows,
        target,
        start,
        end,
        horizon=horizon,
        holdout=holdout,
        completeness=completeness,
        refit=refit,
        seed=seed,
    )
    first = plan.periods[0][0]
    # Before the long work, so that a mistake in an outside forecast shows at once.
    others = outside_forecasts({} if outside is None else outside, target, locate(rows, plan, first))
    cases = list_cases(rows, plan, others)
    design = {
        "target": target,
        "start": f"{cases['date'].min():%Y-%m-%d}",
        "end": f"{plan.end:%Y-%m-%d}",
        "horizon": plan.horizon,
        "holdout": sorted(map(str, holdout)) if isinstance(holdout, Collection) else float(holdout),
        "completeness": float(completeness),
        "refit": refit,
        **asdict(forecaster.settings),
    }
    ranks = join(_PATIENCE) if distributed else ALONE
    progress = False if ranks.rank else progress
    with TemporaryDirectory() if checkpoint is None else nullcontext(os.fspath(checkpoint)) as folder:
        store = Store(Path(folder).expanduser(), rows, design)
        if len(set(ranks.collect(store.identity))) > 1:
            raise ValueError("The ranks were given different data or options. Make the same call on all.")
        if not store.model.exists():
            forecaster.fit(plan.known(rows, first), progress=progress).save(store.model)
        periods = _run(store, rows, plan, progress, ranks)
        forecaster = Forecaster.load(store.model)
    forecasts, scores = evaluate(cases, periods, plan.horizon, others, seed)
    stations = rows.groupby("station")[["lon", "lat"]].last().assign(setting=plan.settings).reset_index()
    fit = correlations(forecaster, plan.known(rows, first))
    return Backtest(scores, forecasts, stations, fit, design, forecaster.summary())


def _run(store: Store, rows: pd.DataFrame, plan: Plan, progress: bool | None, ranks: Ranks) -> list[Arrays]:
    from tqdm import tqdm

    periods, own = {}, range(ranks.rank, len(plan.periods), ranks.size)
    hidden = None if progress is None else not progress
    for number in tqdm(own, desc="Backtest", unit="period", disable=hidden):
        if (arrays := store.load(number)) is None:
            # Always from the file, so that a resumed period starts exactly as an uninterrupted one does.
            arrays = run_period(Forecaster.load(store.model), rows, plan, number)
            store.save(number, arrays)
        periods[number] = arrays
    shares = ranks.collect(periods)
    return [shares[number % ranks.size][number] for number in range(len(plan.periods))]


def _checked(df: pd.DataFrame, forecaster: Forecaster) -> pd.DataFrame:
    """Tidy rows, in which categorical columns are still categorical."""
    rows = observations(df, forecaster.settings)
    categorical = {canonical(label) for label in df.select_dtypes("category")} - {*KEYS, forecaster.target}
    return rows.astype(dict.fromkeys(categorical.intersection(rows), "category"))
