"""Find the header and the delimiter of CSV-like text, and split it into cells."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ..limits import COLUMNS
from .columns import KEYS, NotATable, canonical, missing_columns, missing_columns_error, name_columns
from .report import ReadReport, count
from .table import RawTable
from .units import QUANTITIES

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 200
# Python strings take several times the memory of a pandas column, so convert them in chunks.
_CHUNK_ROWS = 50_000
_DATE = re.compile(
    r"(?:\d{1,4}[-./]\d\d?[-./]\d{2,4}|(?:1[789]|2\d)\d\d[01]\d[0-3]\d(?:\d\d){0,3}"
    r"|\d\d?[-. ]+[a-z]{3,9}[-., ]+\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4})(?:[ t].*)?",
    re.IGNORECASE,
)


def looks_like_date(cell: str) -> bool:
    """Return whether a cell has the form of a date, which need not exist."""
    return bool(_DATE.fullmatch(cell.strip()))


def check_width(lines: list[str], name: str) -> None:
    """Refuse text with more columns than the limit."""
    for line in lines:
        if len(line) > COLUMNS.value:
            width = 1 + (max(map(line.count, _DELIMITERS[:-1])) or len(line.split()) - 1)
            COLUMNS.check(width, f"{name} has {width:,} columns")


def head(text: str) -> list[str]:
    """Return the first lines of the text, within which the data must start."""
    return [match[0] for match in itertools.islice(re.finditer(r".*\n|.+", text), _MAX_TITLE_LINES)]


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, or an empty list if it cannot be split."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def split_rows(
    text: str,
    skip: int,
    delimiter: str,
    labels: list[str],
    name: str,
    report: ReadReport,
    categorical: bool = False,
) -> pd.DataFrame:
    """Return the cells after the first ``skip`` lines, indexed by line number.

    With ``categorical``, the columns may be categorical, which saves memory.
    """
    start, stop = sum(map(len, head(text)[:skip])), len(text)
    last = text[text.rfind("\n") + 1 :]
    # A download that broke off ends without a line break, and perhaps in the middle of a number.
    if last.strip() and (
        len(split_line(last, delimiter)) < _num_named_columns(labels) or last.count('"') % 2
    ):
        report.tally(name, "dropped the last line, which is incomplete; the file may be cut off", warn=True)
        stop -= len(last)
    text = text[start:stop]
    if (cells := _split_with_arrow(text, delimiter, labels, categorical)) is not None:
        return cells.set_axis(pd.RangeIndex(skip + 1, skip + 1 + len(cells)))
    rows = _iterate_rows(
        (match[0] for match in re.finditer(r".*\n|.+", text)), delimiter, labels, skip, name, report
    )
    chunks = []
    while chunk := dict(itertools.islice(rows, _CHUNK_ROWS)):
        chunks.append(pd.DataFrame(list(chunk.values()), index=list(chunk), dtype="string"))
    if not chunks:
        raise ValueError(f"{name} has a header but no rows.")
    return pd.concat(chunks)


def _num_named_columns(labels: list[str]) -> int:
    return max(i for i, label in enumerate(labels) if label.strip()) + 1


def _split_with_arrow(text: str, delimiter: str, labels: list[str], categorical: bool) -> pd.DataFrame | None:
    """Split the text with Arrow's fast reader, or return ``None`` unless every line is one full row."""
    if delimiter == " " or f"{delimiter} " in text or text.startswith(" "):
        return None
    names = [str(i) for i in range(len(labels))]
    kind = pa.dictionary(pa.int32(), pa.string()) if categorical else pa.string()
    try:
        cells = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, kind)),
        ).to_pandas(types_mapper={pa.string(): pd.StringDtype()}.get)
    except (pa.ArrowException, UnicodeError):
        return None
    # An empty row or a repeated header shows in the first column.
    odd = {cell.strip() for cell in cells["0"].unique().tolist()} & {"", labels[0].strip()}
    return None if odd or len(cells) != text.count("\n") + (not text.endswith("\n")) else cells


def split(
    text: str, name: str, kinds: Sequence[Sequence[str]], chosen: Mapping[str, str], report: ReadReport
) -> tuple[RawTable, str]:
    """Return the table in a text, and any legend below it.

    The header is the first line that has all the columns of one of ``kinds``. If a kind has a date, the
    line above the first row with a date will also do.
    """
    lines, dated = head(text), any("date" in kind for kind in kinds)
    position, delimiter, labels = (dated and _header_above_dates(lines, chosen)) or _find_header(
        lines, name, kinds, chosen
    )
    if legend := _legend(text, delimiter, name_columns(labels, chosen)):
        report.tally(
            name,
            "skipped a legend or notes of {} below the table",
            len(legend.strip().split("\n")),
            "line",
            warn=True,
        )
        text = text[: -len(legend)]
    cells = split_rows(text, position + 1, delimiter, labels, name, report)
    # Data loggers put units on a second header line, which is recognised by having no digit.
    second = cells.iloc[0].tolist()
    if len(cells) > 1 and not re.search(r"\d", "".join(second)):
        labels = [_with_unit(label, unit.strip(" ()[]")) for label, unit in zip(labels, second, strict=True)]
        cells = cells.iloc[1:]
    return RawTable(
        name, cells.set_axis(_numbered(labels), axis=1), "line", "".join(lines[:position])
    ), legend


def _numbered(labels: list[str]) -> list[str]:
    """Number the repeats of a header such as ``flag``. Those of a standard name are refused later."""
    seen, numbered = Counter[str](), []
    for label in labels:
        repeats = seen[label] * bool(label.strip() and canonical(label) not in (*KEYS, *QUANTITIES))
        numbered.append(f"{label}.{repeats}" if repeats else label)
        seen[label] += 1
    return numbered


def _header_above_dates(lines: list[str], chosen: Mapping[str, str]) -> tuple[int, str, list[str]] | None:
    """Find the header of a table without a station's column, which has one station or one in each column."""
    found = None
    for (position, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        labels = split_line(line.strip(" \n") if delimiter == " " else line, delimiter)
        if len(labels) < 2 or any(map(looks_like_date, labels[:4])):
            continue
        # Units, or the stations' coordinates, may come between the header and the first date.
        below = [split_line(each, delimiter) for each in lines[position + 1 : position + 8] if each.strip()]
        below = [row for row in below if len(row) >= len(labels) - 1]
        names = name_columns(labels, chosen) if below else []
        if not missing_columns(names, ("station", "date")):
            return None
        if found or not names or (delimiter == " " and not _is_aligned(lines[position:])):
            continue
        if "date" in names:
            column = names.index("date")
            is_header = any(looks_like_date(row[column]) for row in below if len(row) > column)
        elif not names[0] and looks_like_date(below[0][0]):
            is_header, labels[0] = True, "date"
        else:
            is_header = not missing_columns(names, ["date"])
        found = (position, delimiter, labels) if is_header else None
    return found


def _legend(text: str, delimiter: str, names: list[str]) -> str:
    """Return the lines below the last row of data, if they follow an empty line or have words for a date."""
    if "date" not in names:
        return ""
    column, lines = names.index("date"), text[-20_000:].splitlines(keepends=True)[1:]
    start = len(lines)
    for number in reversed(range(len(lines))):
        row = [cell.strip() for cell in split_line(lines[number], delimiter)]
        date, filled = row[column] if len(row) > column else "", sum(map(bool, row))
        numbered = sum(bool(re.match(r"[-+]?\d", cell)) for cell in row)
        if numbered > 1 or (re.match(r"\d", date) and not column) or (looks_like_date(date) and filled > 2):
            break
        has_words_for_a_date = re.search(r"[^\W\d]{3} |^[^\W\d]{5}", date)
        is_sentence = filled == 1 and not numbered and len(row[0]) > 20
        if not filled or has_words_for_a_date or is_sentence:
            start = number
    else:
        return ""
    legend = "".join(lines[start:])
    return legend if legend.strip(_DELIMITERS + '"\n') else ""


def _with_unit(label: str, unit: str) -> str:
    from_header = name_columns([label, f"{label} ({unit})"], {})
    return f"{label} ({unit})" if unit.strip("-= ") and len(set(from_header)) == 1 else label


def _find_header(
    lines: list[str], name: str, kinds: Sequence[Sequence[str]], chosen: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    """Return the header's line index, the delimiter and the labels."""
    nearest: tuple[list[str], list[str]] | None = None
    for (position, line), delimiter in itertools.product(enumerate(lines), _DELIMITERS):
        if not line.strip() or not (labels := split_line(line, delimiter)):
            continue
        names = name_columns(labels, chosen)
        if sum(map(looks_like_date, labels)) > 1 or {"year", "month"} <= set(names) and len(names) > 30:
            # The days run across the table.
            names.append("date")
        missing = min((missing_columns(names, required) for required in kinds), key=len)
        # Skip a title such as `Station, date of issue` that has a wider header below it.
        if not missing and missing_columns(names, ("lon", "lat")) and _is_title(lines[position:], delimiter):
            continue
        # A sentence may name every column, so a header split at spaces must match the rows' width.
        if not missing and (delimiter != " " or _is_aligned(lines[position:])):
            return position, delimiter, labels
        if missing and (nearest is None or len(missing) < len(nearest[0])):
            nearest = missing, labels
    if nearest is None:
        raise NotATable(f"{name} is empty.")
    raise missing_columns_error(name, *nearest)


def _is_title(lines: list[str], delimiter: str) -> bool:
    below = next((line for line in lines[1:] if line.strip(_DELIMITERS + "\n")), "")
    names = name_columns(split_line(below, delimiter), {})
    return len(names) > len(split_line(lines[0], delimiter)) and not missing_columns(
        names, ("station", "date")
    )


def _is_aligned(lines: list[str]) -> bool:
    rows = (split_line(line.strip(), " ") for line in lines if line.strip())
    return len({len(row) for row in itertools.islice(rows, 3)}) == 1


def _iterate_rows(
    lines: Iterator[str], delimiter: str, labels: list[str], offset: int, name: str, report: ReadReport
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of data with its line number, padded to the header's width."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    width = len(labels)
    named = _num_named_columns(labels)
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
