"""The envelope of a saved forecaster: a signature with the version, a checksum, then JSON and arrays.

A forecaster's state as JSON and arrays, and back. docs/forecasting.md describes the format.

Tables that are safe to open in a spreadsheet.
"""

import hashlib
import io
import json
import os
import re
import zipfile
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._files import replacing
from .mean.climate import Climate, Covariates
from .mean.effects import Effects
from .models.selection import KINDS, kind_of
from .projection import Projection
from .settings import Settings
from .state import DailyCovariates, Ledger, MeanModel, Network, State

VERSION = 1
_SIGNATURE = b"gpytorch_st forecaster "


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Replace `path` at once, or leave it as it was."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it, or save elsewhere.")
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    body = json.dumps(header).encode() + b"\n" + packed.getvalue()
    with replacing(target) as partial:
        partial.write_bytes(
            b"%s%d\n%s\n%s" % (_SIGNATURE, VERSION, hashlib.sha256(body).hexdigest().encode(), body)
        )


def read(path: str | os.PathLike) -> bytes:
    """The body of a file whose signature, version and checksum are right."""
    with open(path, "rb") as file:
        first = file.readline(len(_SIGNATURE) + 10)
        if not (first.startswith(_SIGNATURE) or _SIGNATURE.startswith(first)):
            raise ValueError(f"{path} is not a saved forecaster. Give a file that Forecaster.save wrote.")
        version = re.fullmatch(rb"([1-9]\d*)\n", first[len(_SIGNATURE) :])
        if version and int(version[1]) > VERSION:
            raise newer(path, f"format version {int(version[1])}")
        checksum, body = file.readline(65), file.read()
    if not version or checksum != hashlib.sha256(body).hexdigest().encode() + b"\n":
        raise ValueError(f"{path} is cut off or damaged. Copy it again, or fit and save again.")
    return body


def unpack(body: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. Nothing is unpickled."""
    header, packed = body.split(b"\n", 1)
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return json.loads(header), dict(arrays)


def newer(path: str | os.PathLike, feature: str) -> ValueError:
    """The error for a file that uses something unknown."""
    return ValueError(f"{path} was saved by a newer gpytorch_st: it has {feature}. Upgrade to load it.")


_LEDGER = ("day", "station", "value")
_PARAMETER = "parameter."


def save(state: State, path: str | os.PathLike) -> None:
    """Write one file, atomically."""
    region, process, climate = state.region, state.process, state.region.climate
    effects, radius = climate.effects, climate.projection.max_radius
    header = {
        "settings": asdict(process.settings),
        "projection": {"crs": climate.projection.crs}
        | ({"max_radius": radius} if np.isfinite(radius) else {}),
        "covariates": asdict(climate.covariates),
        "effects": {"sd": effects.sd, "power": effects.power, "dry": effects.dry},
        "kind": kind_of(process),
        "process": {"scale": process.scale, "converged": bool(process.converged)},
        "window": state.window,
        "fitted_stations": _columns(climate.stations),
        "stations": _columns(region.network.table),
    }
    arrays = {"coefficients": effects.coefficients, "slopes": effects.slopes, "seen": region.network.seen}
    arrays |= {_PARAMETER + name: value for name, value in process.parameters().items()}
    ledgers = {"recent": state.recent} | {
        f"daily{i}": ledger for i, ledger in enumerate(region.daily.ledgers.values())
    }
    for name, ledger in ledgers.items():
        arrays |= {f"{name}.{part}": values for part, values in zip(_LEDGER, ledger.arrays(), strict=True)}
    write(path, header, arrays)


def load(path: str | os.PathLike) -> State:
    """Read what `save` wrote, or say why that is impossible."""
    body = read(path)
    try:
        header, arrays = unpack(body)
        unknown = sorted(header["settings"].keys() - {field.name for field in fields(Settings)})
        if not unknown:
            return _state(header, arrays)
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RuntimeError,
        EOFError,
        zipfile.BadZipFile,
    ) as error:
        # The checksum was right, so the file is as its writer meant it.
        raise ValueError(
            f"{path} holds a forecaster that this gpytorch_st does not understand ({error}). "
            "If a newer one saved it, upgrade; otherwise fit and save again."
        ) from error
    raise newer(path, f"the setting {unknown[0]!r}")


def _columns(table: pd.DataFrame) -> dict[str, list[Any]]:
    return {name: [None if pd.isna(v) else v for v in column.tolist()] for name, column in table.items()}


def _state(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> State:
    def ledger(name: str) -> Ledger:
        return Ledger().add(*(arrays[f"{name}.{part}"] for part in _LEDGER))

    def table(name: str) -> pd.DataFrame:
        return pd.DataFrame(header[name]).astype(dict.fromkeys(("lon", "lat", *covariates.numeric), float))

    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise ValueError("a number is not finite")
    settings = Settings(**header["settings"])
    covariates = Covariates(**{role: tuple(names) for role, names in header["covariates"].items()})
    effects = Effects(arrays["coefficients"], arrays["slopes"], **header["effects"])
    climate = Climate(Projection(**header["projection"]), covariates, table("fitted_stations"), effects)
    network = Network(table("stations"), arrays["seen"])
    if len(network.seen) != len(network.table):
        raise ValueError("the stations and their last days differ in number")
    daily = DailyCovariates(
        settings.target, {name: ledger(f"daily{i}") for i, name in enumerate(covariates.daily)}
    )
    parameters = {
        name.removeprefix(_PARAMETER): v for name, v in arrays.items() if name.startswith(_PARAMETER)
    }
    process = KINDS[header["kind"]].restore(settings, parameters, **header["process"])
    days, rows = header["window"]
    return State(
        MeanModel(climate, network, climate.locate(network.table), daily),
        process,
        (days, rows),
        ledger("recent"),
    )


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
