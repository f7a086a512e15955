"""A forecaster's state as JSON and arrays, and back. docs/forecasting.md describes the format."""

import os
import zipfile
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd

from . import container
from .climate import Climate
from .covariates import Covariates
from .daily import Daily
from .effects import Effects
from .ledger import Ledger
from .network import Network
from .projection import Projection
from .selection import KINDS, kind_of
from .settings import Settings
from .state import Region, State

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
    container.write(path, header, arrays)


def load(path: str | os.PathLike) -> State:
    """Read what `save` wrote, or say why that is impossible."""
    body = container.read(path)
    try:
        header, arrays = container.unpack(body)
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
    raise container.newer(path, f"the setting {unknown[0]!r}")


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
    daily = Daily(settings.target, {name: ledger(f"daily{i}") for i, name in enumerate(covariates.daily)})
    parameters = {
        name.removeprefix(_PARAMETER): v for name, v in arrays.items() if name.startswith(_PARAMETER)
    }
    process = KINDS[header["kind"]].restore(settings, parameters, **header["process"])
    days, rows = header["window"]
    return State(
        Region(climate, network, climate.locate(network.table), daily),
        process,
        (days, rows),
        ledger("recent"),
    )
