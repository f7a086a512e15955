"""Tables that are safe to open in a spreadsheet."""

import os
import re
from pathlib import Path

import pandas as pd

from .._files import replacing

# A signed number is harmless, and an apostrophe in front is how spreadsheets mark text.
_FORMULA = re.compile(r"^(?![+-]\d+(?:\.\d+)?$)(?=\s*[=+\-@]|[\t\r])")


def write_csv(table: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a table atomically, with an apostrophe before any text that would be run as a formula."""
    texts = table.select_dtypes(["object", "string", "category"])
    safe = table.copy()
    for name, column in texts.items():
        safe[name] = column.map(
            {v: _FORMULA.sub("'", v) if isinstance(v, str) else v for v in column.unique()}
        )
    with replacing(Path(path)) as partial:
        safe.to_csv(partial, index=False, float_format="%.7g")
