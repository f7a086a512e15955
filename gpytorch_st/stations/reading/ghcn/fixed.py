"""The forms with fixed columns: `.dly` and `ghcnd-stations.txt`."""

import re

import numpy as np
import pandas as pd

from ..report import Report
from ..table import Table
from .elements import NATIVE_UNITS, STATION_ID

DLY = re.compile(rf"^ *{STATION_ID}\d{{6}}[A-Z][A-Z0-9*]{{3}}[ \d-]{{4}}\d", re.MULTILINE)
_PLACE = rf"^ *({STATION_ID}) +(-?\d+\.\d+) +(-?\d+\.\d+) +"
# The elevation ends in column 37, which tells this list from other tables that are aligned with spaces.
STATION_LIST = re.compile(
    rf"^ *(?={STATION_ID} .{{3}}\.\d{{4}} .{{4}}\.\d{{4}} .{{4}}\.\d(?!\S))", re.MULTILINE
)
_STATION = re.compile(_PLACE + r"(-?\d+\.\d)(?!\S)")
_MONTH = re.compile(rf"{STATION_ID}\d{{4}}(?:0[1-9]|1[0-2])[A-Z][A-Z0-9*]{{3}}", re.ASCII)
_DAY = re.compile(r"( *-?\d+)[A-Z ][A-Z ][A-Za-z0-9 ]", re.ASCII)
_HEAD, _WIDTH = 21, 269


def _lines(text: str, name: str, report: Report) -> dict[int, str]:
    """The lines by number, without empty ones, titles and footnotes."""
    lines = {}
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace("\xa0", " ").strip()
        if re.match(r"[A-Z]{2}\S*\d", line) or re.search(r"\d{5}|\d\.\d{4}", line):
            lines[number] = line
        elif line:
            report.tally(
                name, "skipped {} without data", 1, "line", example=f"first at line {number}", warn=True
            )
    return lines


def station_list(text: str, name: str, report: Report) -> Table:
    """The ids, coordinates and elevations of `ghcnd-stations.txt`."""
    rows = {}
    for number, line in _lines(text, name, report).items():
        if not (match := _STATION.match(line)):
            raise ValueError(
                f"{name}, line {number} does not start with an id, latitude, longitude and elevation. "
                "The station list is damaged or cut off: get a fresh copy."
            )
        rows[number] = match[1], float(match[2]), float(match[3]), float(match[4])
    cells = pd.DataFrame(
        list(rows.values()), index=list(rows), columns=["station", "lat", "lon", "elevation"]
    )
    cells["elevation"] = cells["elevation"].mask(cells["elevation"] == -999.9)
    return Table(name, cells, "line", units={"elevation": "m"}, form="ghcnd-stations.txt")


def dly(text: str, name: str, report: Report) -> Table:
    """One record for each value of a `.dly` file, in the columns of the files by year."""
    lines = _lines(text, name, report)
    for number, line in lines.items():
        # Editors trim the last three flags where they are blank.
        if not (_WIDTH - 3 <= len(line) <= _WIDTH and line.isascii() and _MONTH.match(line)):
            raise _damaged(
                name, number, f"is not an id, a month, an element and 31 days in {_WIDTH} characters"
            )
    numbers = np.fromiter(lines, int)
    heads = [line[:_HEAD] for line in lines.values()]
    # A day's eight characters serve as one integer, so that each distinct cell is parsed once.
    body = "".join(line[_HEAD:].ljust(_WIDTH - _HEAD) for line in lines.values()).encode()
    codes, distinct = pd.factorize(np.frombuffer(body, np.uint64))
    cells = [cell.tobytes().decode() for cell in distinct]
    for code, cell in enumerate(cells):
        if not ((match := _DAY.fullmatch(cell)) and len(match[1]) == 5):
            line_index, day = divmod(int(np.argmax(codes == code)), 31)
            raise _damaged(
                name, numbers[line_index], f"has {cell!r} for day {day + 1}, not a value and flags"
            )
    values = np.array([float(cell[:5]) for cell in cells])
    present = np.flatnonzero((values != -9999)[codes])
    codes, (row, offset) = codes[present], np.divmod(present, 31)
    months = np.array([f"{head[11:15]}-{head[15:17]}" for head in heads], "datetime64[M]")[row]
    dates = months.astype("datetime64[D]") + offset
    if (unreal := dates >= months + 1).any():
        i = unreal.argmax()
        raise _damaged(name, numbers[row[i]], f"has a value for day {offset[i] + 1} of {months[i]}")
    records = {
        "station": pd.Categorical([head[:11] for head in heads])[row],
        "date": dates.astype("datetime64[s]"),
        "element": pd.Categorical([head[17:] for head in heads])[row],
        "value": values[codes],
        "mflag": pd.Categorical([cell[5] for cell in cells])[codes],
        "qflag": pd.Categorical([cell[6] for cell in cells])[codes],
    }
    return Table(name, pd.DataFrame(records, index=numbers[row]), "line", units=NATIVE_UNITS, form=".dly")


def _damaged(name: str, number: int, problem: str) -> ValueError:
    return ValueError(
        f"{name}, line {number} {problem}. The .dly file is damaged or cut off: get a fresh copy."
    )
