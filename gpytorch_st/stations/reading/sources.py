"""Detect the format of a file or DataFrame, and load its cells."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from . import delimited, ghcn
from .files import decode, load_bytes, unpacking
from .report import ReadReport
from .table import RawTable, ReadOptions

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def load_table(
    source: Source, kinds: Sequence[Sequence[str]], options: ReadOptions, report: ReadReport
) -> RawTable:
    """Load a source's cells. The format is detected from the content, not from the file name.

    Delimited text that is not GHCN-Daily must have all the columns of one of ``kinds``.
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
    if ghcn.DLY.search(start):
        return ghcn.split_dly(text, name, report)
    if ghcn.STATION_LIST.search(start):
        return ghcn.split_station_list(text, name, report)
    return ghcn.split_records(text, name, report) or delimited.split(
        text, name, kinds, options.columns, report
    )


def _from_frame(frame: pd.DataFrame, name: str) -> RawTable:
    if frame.empty:
        raise ValueError(f"{name} has no rows.")
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    table = RawTable(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    return ghcn.records_from_header(table) or table
