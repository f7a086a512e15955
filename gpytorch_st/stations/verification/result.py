"""The result of a backtest, and the files that it writes."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ..._files import replacing
from ..storage import write_csv

TABLES = ("scores.csv", "standard_errors.csv", "forecasts.csv", "stations.csv")


@dataclass(frozen=True, eq=False)
class Backtest:
    """The forecasts and scores of a backtest. See `backtest` for an example.

    Attributes:
        scores: A row for each ``model``, ``setting``, ``lead`` and ``metric``, with its ``value``, its
            standard error ``se`` and the number of ``cases``.
        forecasts: A row for each forecast, with ``station``, ``setting``, ``origin``, ``date``, ``lead``
            and ``observed``. Then come the GP's ``mean``, ``sd``, ``q05``, ``q50``, ``q95``, ``p_wet``
            (for rain) and randomised ``pit``, and each other model's mean. ``observed`` and ``pit`` are
            missing where the station did not report.
        stations: Each ``station`` with its ``lon``, ``lat`` and ``setting``, which is ``"observed"``,
            ``"withheld"``, or ``"incomplete"`` if it was left out.
        correlations: The ``empirical`` and ``fitted`` correlation of the first fit, by ``lag`` in days
            and ``distance`` in km.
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
        """Return the scores at one kind of station as a wide table.

        Args:
            setting: ``"observed"`` or ``"withheld"``.

        Returns:
            A row for each lead and model, and a column for each metric.
        """
        rows = self.scores[self.scores["setting"] == setting]
        if rows.empty:
            raise ValueError(
                f"setting must be {' or '.join(self.scores['setting'].unique())}, not {setting!r}."
            )
        table = rows.pivot_table("value", ["lead", "model"], "metric", sort=False)
        return table.sort_index(level="lead", sort_remaining=False, kind="stable")

    def overview(self) -> str:
        """Return a short text on the period and the numbers of stations."""
        counts = self.stations["setting"].value_counts()
        return (
            f"Daily forecasts of {self.design['target']} "
            f"from {self.design['start']} to {self.design['end']}. "
            f"Stations: {counts.get('observed', 0):,} observed, {counts.get('withheld', 0):,} withheld, "
            f"{counts.get('incomplete', 0):,} left out as incomplete."
        )

    def summary(self) -> str:
        """Return the overview and the tables of scores as text."""
        tables = (
            f"At {setting} stations:\n{self.table(setting).to_string(float_format='%.3f', na_rep='')}"
            for setting in self.scores["setting"].unique()
        )
        return "\n\n".join([self.overview(), *tables])

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables as CSV, the figures as PNG, and a self-contained ``report.html``.

        Args:
            folder: Where to write. It is created if needed.
        """
        # Imported here because only the report needs Matplotlib.
        from .report import draw_figures, render

        folder = Path(folder).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        tables = (self.scores.drop(columns=["se", "cases"]), self.scores, self.forecasts, self.stations)
        for name, table in zip(TABLES, tables, strict=True):
            write_csv(table, folder / name)
        figures = draw_figures(self)
        files = {f"{figure.name}.png": figure.png for figure in figures}
        for name, content in {**files, "report.html": render(self, figures).encode()}.items():
            with replacing(folder / name) as path:
                path.write_bytes(content)
