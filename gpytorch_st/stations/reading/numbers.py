"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from .options import setting
from .table import Table

MISSING = frozenset(
    ["", "-", "--", "---", ".", "..", "...", "?", "m", "missing", "na", "n/a", "n.a.", "nan", "nat", "nd"]
    + ["none", "null", "unknown", "<na>", "\\n", "#n/a", "#na", "#value!", "#div/0!", "#ref!", "#num!"]
)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‐": "-", "’": "'"} | dict.fromkeys("\u200b\u200e\u200f")
)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_HEMISPHERE = re.compile(r"([nsew]?) ?([\d.,]+) ?°? ?([nsew]?)")


class NotANumber(ValueError):
    """A cell is neither a number nor a mark for a missing one."""


def clean(cell: object) -> str:
    """A cell in lower case with plain digits, signs and spaces, without a spreadsheet's text guard."""
    text = str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    return unguard(text.strip()).lstrip("'").lower()


def unguard(text: str) -> str:
    """Undo `="007"`, with which exports stop a spreadsheet from dropping the zeros."""
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def where(column: pd.Series, test: Callable[[str], bool]) -> np.ndarray:
    """Which cells pass a test. It sees each distinct cell once, cleaned, and an absent one as `""`."""
    codes, cells = pd.factorize(column)
    return np.array([*(test(clean(cell)) for cell in cells.tolist()), test("")], bool)[codes]


def decimal_mark(texts: Iterable[str], *, small: bool) -> str | None:
    """The decimal mark that cleaned cells show, if they show just one.

    Args:
        texts: Cleaned cells.
        small: Whether the values are known to be below 1,000, so that `12,345` is a decimal.
    """
    marks = set()
    for text in texts:
        if "," in text or "." in text:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                marks.add(fits[0])
            elif fits and small:
                marks.add(text[-4])
    return marks.pop() if len(marks) == 1 else None


def parse_numbers(
    table: Table, column: pd.Series, name: str, stated: str | None, usual: str | None
) -> pd.Series:
    """Parse a column into float64, with NaN for missing cells.

    Args:
        table: Where the column is from, for messages.
        column: Text or numbers.
        name: The column's tidy name. Coordinates may have a hemisphere, and precipitation a trace.
        stated: The decimal mark that the user gave.
        usual: The decimal mark of the table's coordinates, to settle `1,234` when the column does not.

    Raises:
        NotANumber: If a cell is other text.
        ValueError: If the decimal mark is ambiguous.
    """
    if pd.api.types.is_numeric_dtype(column):
        return column.astype("float64")
    codes, cells = pd.factorize(column)
    texts = [_spell_out(clean(cell), name) for cell in cells.tolist()]
    is_angle = name in ("lon", "lat")
    mark = stated or decimal_mark(texts, small=is_angle) or usual
    # The extra slot serves the code -1 of an empty cell.
    values = np.full(len(texts) + 1, np.nan)
    for i, text in enumerate(texts):
        if text in MISSING:
            continue
        own = stated
        if own is None and _EITHER_WAY.fullmatch(text):
            own = text[-4] if is_angle else mark or ("." if "." in text else None)
            if own is None:
                raise ValueError(
                    f"{table.find(column, cells[i])}: the comma in {name} {cells[i]!r} may mark decimals or "
                    f"thousands. Set {setting('decimal', ',')} or {setting('decimal', '.')}."
                )
        own = next((each for each in own or ".," if _NUMBER[each].fullmatch(text)), None)
        if own is None:
            raise NotANumber(
                f"{table.find(column, cells[i])}: {name} {cells[i]!r} is not a number"
                f"{f' with the decimal mark {stated!r}' if stated else ''}. Correct the cell or empty it."
            )
        values[i] = float(re.sub(r"[,' ]" if own == "." else r"[.' ]", "", text).replace(",", "."))
    return pd.Series(values[codes], index=column.index)


def _spell_out(text: str, name: str) -> str:
    if name == "prcp" and text in ("t", "tr", "trace"):
        return "0"
    if name in ("lon", "lat"):
        match = _HEMISPHERE.fullmatch(text)
        positive, negative = "ew" if name == "lon" else "ns"
        if match and match[1] + match[3] in (positive, negative):
            return ("-" if match[1] + match[3] == negative else "") + match[2]
        return text.rstrip("° ")
    return text


def first_text(column: pd.Series) -> str:
    """A cell that keeps a column from being numeric, for messages."""
    for cell in column.dropna().unique():
        text = clean(cell)
        if text not in MISSING and not any(pattern.fullmatch(text) for pattern in _NUMBER.values()):
            return str(cell)
    return ""
