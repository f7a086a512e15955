"""From a path or a DataFrame to cells: the one place that tells formats apart."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from . import delimited
from .decoding import decode, load_bytes, unpacking
from .ghcn import fixed, records
from .options import Options
from .report import Report
from .table import Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def load(source: Source, kinds: Sequence[Sequence[str]], options: Options, report: Report) -> Table:
    """Load a source's cells, going by its content and not by its name.

    A table of the user's own must have the columns of one of `kinds`.
    """
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "DataFrame")
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Expected a path or a pandas DataFrame, not {type(source).__name__}.")
    name = os.fspath(source)
    data = load_bytes(Path(name).expanduser())
    if data.startswith(b"PAR1"):
        with unpacking(name):
            frame = pd.read_parquet(io.BytesIO(data), engine="pyarrow", page_checksum_verification=True)
        return _from_frame(frame, name)
    text = decode(data, name, options.encoding, report)
    del data
    start = "".join(delimited.head(text)).replace("\xa0", " ")
    if fixed.DLY.search(start):
        return fixed.dly(text, name, report)
    if fixed.STATION_LIST.search(start):
        return fixed.station_list(text, name, report)
    return records.split(text, name, report) or delimited.split(text, name, kinds, options.columns, report)


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    if frame.empty:
        raise ValueError(f"{name} has no rows.")
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    table = Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    return records.from_header(table) or table
