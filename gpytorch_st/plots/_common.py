"""What all figures share."""

import pandas as pd
from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    # Importing pyplot picks a backend, which callers with their own figure do not need.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def select(table: pd.DataFrame, column: str, value: object) -> pd.DataFrame:
    """The rows with this value; an empty figure would hide a misspelling."""
    rows = table[table[column] == value]
    if rows.empty:
        some = ", ".join(map(repr, table[column].unique().tolist()[:8]))
        raise ValueError(f"No row has {column} {value!r}. Choose one that occurs, such as {some}.")
    return rows


def literal(text: object) -> str:
    """A user's name as Matplotlib must be given it, lest dollar signs start a formula."""
    return str(text).replace("$", r"\$")
