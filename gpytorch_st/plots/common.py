"""What all figures need: axes, the rows to show, and safe labels."""

import pandas as pd
from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    # Importing pyplot picks a backend, which callers with their own figure do not need.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def select_rows(table: pd.DataFrame, column: str, value: object) -> pd.DataFrame:
    """Return the rows with this value. Finding none is an error, as an empty figure would hide a typo."""
    rows = table[table[column] == value]
    if rows.empty:
        some = ", ".join(map(repr, table[column].unique().tolist()[:8]))
        raise ValueError(f"No row has {column} {value!r}. Choose one that occurs, such as {some}.")
    return rows


def escape_dollars(text: object) -> str:
    """Escape dollar signs, which would make Matplotlib read a user's label as a formula."""
    return str(text).replace("$", r"\$")
