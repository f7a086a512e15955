"""What a backtest returns, and its files."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ..._files import replacing
from ..storage import write_csv

TABLES = ("scores.csv", "standard_errors.csv", "forecasts.csv", "stations.csv")


@dataclass(frozen=True, eq=False)
class Backtest:
    """Verified forecasts.

    Attributes:
        scores: `model`, `setting`, `lead`, `metric`, `value`, its standard error `se` and the number of
            `cases`.
        forecasts: `station`, `setting`, `origin`, `date`, `lead`, `observed`; the GP's `mean`, `sd`, `q05`,
            `q50`, `q95`, `p_wet` for rain, and randomised `pit`; then each other model's mean. `observed`
            and `pit` are missing where the station did not report.
        stations: `station`, `lon`, `lat` and `setting`: `observed`, `withheld`, or `incomplete` if left out.
        correlations: The `empirical` and `fitted` correlation of the first fit by `lag` and `distance`.
        design: The arguments of the backtest.
        model: A description of the first fit.
    """

    scores: pd.DataFrame
    forecasts: pd.DataFrame = field(repr=False)
    stations: pd.DataFrame = field(repr=False)
    correlations: pd.DataFrame = field(repr=False)
    design: dict[str, object]
    model: str = field(repr=False)

    def table(self, setting: str = "observed") -> pd.DataFrame:
        """The scores of one setting, with a row for each lead and model and a column for each metric."""
        rows = self.scores[self.scores["setting"] == setting]
        if rows.empty:
            raise ValueError(
                f"setting must be {' or '.join(self.scores['setting'].unique())}, not {setting!r}."
            )
        table = rows.pivot_table("value", ["lead", "model"], "metric", sort=False)
        return table.sort_index(level="lead", sort_remaining=False, kind="stable")

    def overview(self) -> str:
        """The period and the stations, in a sentence."""
        counts = self.stations["setting"].value_counts()
        return (
            f"Daily forecasts of {self.design['target']} "
            f"from {self.design['start']} to {self.design['end']}. "
            f"Stations: {counts.get('observed', 0):,} observed, {counts.get('withheld', 0):,} withheld, "
            f"{counts.get('incomplete', 0):,} left out as incomplete."
        )

    def summary(self) -> str:
        """The overview and the scores, as text."""
        tables = (
            f"At {setting} stations:\n{self.table(setting).to_string(float_format='%.3f', na_rep='')}"
            for setting in self.scores["setting"].unique()
        )
        return "\n\n".join([self.overview(), *tables])

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables as CSV, the figures as PNG, and `report.html`, which needs no other file."""
        from .figures import pictures
        from .report import render

        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        tables = (self.scores.drop(columns=["se", "cases"]), self.scores, self.forecasts, self.stations)
        for name, table in zip(TABLES, tables, strict=True):
            write_csv(table, folder / name)
        drawn = pictures(self)
        files = {f"{picture.name}.png": picture.png for picture in drawn}
        for name, content in {**files, "report.html": render(self, drawn).encode()}.items():
            with replacing(folder / name) as path:
                path.write_bytes(content)
