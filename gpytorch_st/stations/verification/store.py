"""The folder from which an interrupted backtest resumes."""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

from ..._files import replacing
from .periods import Arrays


class Store:
    """The first fit and each finished period, with a record of the data and options behind them."""

    def __init__(self, folder: Path, rows: pd.DataFrame, options: Mapping[str, object]) -> None:
        self.model, self._folder, self._record = folder / "first-fit.gst", folder, folder / "backtest.json"
        digest = hashlib.sha256(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes())
        digest.update(repr(list(rows.columns)).encode())
        identity = {**options, "data": digest.hexdigest(), "version of gpytorch_st": version("gpytorch_st")}
        self.identity = text = json.dumps(identity, indent=1, default=str)
        folder.mkdir(parents=True, exist_ok=True)
        # An attempt that saved nothing, as after a misspelt option, does not stand in the way of the next.
        if self.model.exists() or any(folder.glob("period-*.npz")):
            self._check(json.loads(text))
        else:
            with replacing(self._record) as path:
                path.write_text(text, encoding="utf-8")

    def load(self, number: int) -> Arrays | None:
        """A finished period, or nothing if it is still to do. A damaged one is done again."""
        try:
            with self._path(number).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return {name: arrays[name] for name in ("gp", "regression", "persistence")}
        except (FileNotFoundError, zipfile.BadZipFile, EOFError, KeyError, ValueError):
            return None

    def save(self, number: int, arrays: Arrays) -> None:
        """Keep a finished period."""
        with replacing(self._path(number)) as path:
            np.savez(path, allow_pickle=False, **arrays)

    def _path(self, number: int) -> Path:
        return self._folder / f"period-{number:04d}.npz"

    def _check(self, identity: dict[str, object]) -> None:
        remedy = "Choose another folder, or delete that one to start again."
        try:
            saved = dict(json.loads(self._record.read_text(encoding="utf-8")))
        except (FileNotFoundError, TypeError, ValueError) as error:
            raise ValueError(
                f"{self._record} is missing or damaged, so {self._folder} cannot be resumed. {remedy}"
            ) from error
        if changed := [name for name in {**saved, **identity} if saved.get(name) != identity.get(name)]:
            raise ValueError(
                f"{self._folder} holds a backtest that differs in: {', '.join(changed)}. {remedy}"
            )
