"""A source's cells before they are interpreted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Table:
    """Raw cells with enough context to point the user to any one of them.

    Attributes:
        name: The file's path, or `DataFrame`.
        cells: Columns labelled as in the source; the index holds line or row numbers, from 1.
        row_word: What the index counts: `line` or `row`.
        title: Any text above the header.
        units: Units that the form fixes, by tidy name. No option changes them.
        doubt: Why columns without a unit cannot be taken as metric, if there is a reason.
        form: Which of GHCN-Daily's forms this is, if any.
    """

    name: str
    cells: pd.DataFrame
    row_word: str = "row"
    title: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    doubt: str = ""
    form: str = ""

    def where(self, number: int) -> str:
        """Name a row."""
        return f"{self.name}, {self.row_word} {number}"

    def find(self, column: pd.Series, value: object) -> str:
        """Name the first row in which `column` holds `value`."""
        return self.where((column == value).fillna(False).idxmax())
