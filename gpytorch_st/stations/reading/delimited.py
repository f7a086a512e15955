"""From delimited text to cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from .columns import absent, missing_columns_error, name_columns
from .report import Report, count
from .table import Table

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 200
# Python strings take several times the memory of a column of text, so few exist at a time.
_CHUNK_ROWS = 50_000


def split(text: str, name: str, required: Sequence[str], chosen: Mapping[str, str], report: Report) -> Table:
    """Find the header, which is the first line naming the `required` columns, and split what follows."""
    stream = io.StringIO(text, newline=None)
    head = list(itertools.islice(stream, _MAX_TITLE_LINES))
    position, delimiter, labels = _find_header(head, name, required, chosen)
    rows = _rows(itertools.chain(head[position + 1 :], stream), delimiter, labels, position + 1, name, report)
    chunks = []
    while chunk := dict(itertools.islice(rows, _CHUNK_ROWS)):
        chunks.append(pd.DataFrame(list(chunk.values()), index=list(chunk), dtype="string"))
    if not chunks:
        raise ValueError(f"{name} has a header but no rows.")
    cells = pd.concat(chunks)
    # Loggers put units on a second header line; it is known by having no digit.
    second = cells.iloc[0].tolist()
    if len(cells) > 1 and not re.search(r"\d", "".join(second)):
        labels = [_with_unit(label, unit.strip(" ()[]")) for label, unit in zip(labels, second, strict=True)]
        cells = cells.iloc[1:]
    return Table(name, cells.set_axis(labels, axis=1), "line", "".join(head[:position]))


def _with_unit(label: str, unit: str) -> str:
    from_header = name_columns([label, f"{label} ({unit})"], {})
    return f"{label} ({unit})" if unit.strip("-= ") and len(set(from_header)) == 1 else label


def _find_header(
    lines: list[str], name: str, required: Sequence[str], chosen: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    nearest: tuple[list[str], list[str]] | None = None
    for (position, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        if not line.strip():
            continue
        try:
            labels = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        missing = absent(name_columns(labels, chosen), required)
        # A title may mention every column in prose, but no line of as many words follows it.
        if not missing and (delimiter != " " or _is_aligned(lines[position:])):
            return position, delimiter, labels
        if missing and (nearest is None or len(missing) < len(nearest[0])):
            nearest = missing, labels
    if nearest is None:
        raise ValueError(f"{name} is empty.")
    raise missing_columns_error(name, *nearest)


def _is_aligned(lines: list[str]) -> bool:
    rows = csv.reader((line.strip() for line in lines if line.strip()), delimiter=" ", skipinitialspace=True)
    return len({len(row) for row in itertools.islice(rows, 3)}) == 1


def _rows(
    lines: Iterator[str], delimiter: str, labels: list[str], offset: int, name: str, report: Report
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of data with its line number, padded to the header's width."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    width = len(labels)
    named = max(i for i, label in enumerate(labels) if label.strip()) + 1
    short = []
    end = offset
    try:
        for row in reader:
            number, end = end + 1, offset + reader.line_num
            if row == labels or not "".join(row).strip():
                continue
            if end > number and any(cell.count(delimiter) >= named - 1 and "\n" in cell for cell in row):
                raise ValueError(f"{name}, line {number}: a quote is not closed, and swallows later rows.")
            if len(row) > width and "".join(row[width:]).strip():
                raise ValueError(
                    f"{name}, line {number} has {len(row)} cells, but the header has {width}. "
                    f"Put quotes around any cell that holds {delimiter!r}."
                )
            if 1 < len(row) < named:
                short.append(number)
            yield number, row if len(row) == width else (row + [""] * width)[:width]
    except csv.Error as error:
        raise ValueError(f"{name}, line {end + 1} cannot be split ({error}). Check its quotes.") from None
    if short:
        report.warn(
            f"{name}: {count(len(short), 'row')} shorter than the header (first at line {short[0]}); "
            "the last cells were taken as missing."
        )
