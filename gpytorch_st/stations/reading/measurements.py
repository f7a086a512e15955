"""Measured values: converted to °C, mm and m, and rid of sentinels."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .columns import canonical, split_unit
from .options import Options, setting
from .report import Report
from .table import Table
from .units import HEIGHT, QUANTITIES, SYSTEMS, Quantity, find_unit

_SENTINELS = [-99999, -9999.9, -9999, -999.99, -999.9, -999, 9999.9, 99999, 32767, -32767, -32768]
# These can be real values too, so they go only where the quantity is known and rules them out.
_NINES = [-99.99, -99.9, -99, -9.9, -9, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999]
_OTHER_UNITS = re.compile(r"(?:°|deg\w*) ?f\b|fahrenheit|kelvin|\binch|tenths", re.IGNORECASE)
# The share of impossible values beyond which the unit is at fault and not the odd reading.
_SUSPECT_IF_ASSUMED, _SUSPECT_IF_STATED = 0.01, 0.25


def standardize(
    table: Table, rows: pd.DataFrame, labels: Mapping[str, object], options: Options, report: Report
) -> None:
    """Convert and screen the numeric variables of `rows` in place; `labels` are their headers."""
    names = [name for name in rows.select_dtypes("float") if name not in ("lon", "lat")]
    units = {name: _stated_unit(table, name, labels[name], options) for name in names if name in QUANTITIES}
    assumed = [name for name, unit in units.items() if unit is None and rows[name].notna().any()]
    weather = [name for name in assumed if QUANTITIES[name] is not HEIGHT]
    if weather and (doubt := _doubt(table, units)):
        raise _unknown_unit(table, weather[0], doubt)
    for name in names:
        values = rows[name]
        sentinel = _among(values, _SENTINELS) | np.isinf(values.to_numpy())
        if name in units:
            quantity = QUANTITIES[name]
            unit = units[name] or quantity.base
            zero, scale = quantity.units[unit]
            converted = (values - zero) * scale
            if unit != quantity.base:
                # Or 222 tenths would be 22.200000000000003.
                converted = converted.clip(-1e9, 1e9).round(12)
            sentinel |= _among(values, _NINES) & ~converted.between(quantity.low, quantity.rare).to_numpy()
            impossible = ~sentinel & ((converted < quantity.low) | (converted > quantity.high))
            if name not in table.units:
                _check_plausible(table, name, converted[~sentinel].dropna(), quantity, units[name])
            _report_dropped(table, name, values[impossible], "impossible", report)
            rows[name] = converted.mask(sentinel | impossible)
            if unit != quantity.base:
                report.tally(table.name, f"converted {name} from {unit} to {quantity.base}")
        else:
            rows[name] = values.mask(sentinel)
        _report_dropped(table, name, values[sentinel], "sentinel", report)
    if assumed:
        taken = ", ".join(f"{name} in {QUANTITIES[name].base}" for name in assumed)
        report.tally(table.name, f"no units stated; took {taken}")


def _among(values: pd.Series, codes: list[float]) -> np.ndarray:
    # Rounding finds -999.9 after a passage through float32.
    return np.isin(values.to_numpy().clip(-1e9, 1e9).round(3), codes)


def _stated_unit(table: Table, name: str, label: object, options: Options) -> str | None:
    """The unit fixed by the form, else given by name, else by its header, else by a system of units."""
    if name in table.units and not split_unit(label)[1]:
        return table.units[name]
    quantity = QUANTITIES[name]
    given = options.units if isinstance(options.units, Mapping) else {}
    spelling = next((unit for key, unit in given.items() if canonical(key) == name), None)
    spelling = spelling or split_unit(label)[1]
    if spelling:
        if unit := find_unit(quantity, spelling):
            return unit
        raise _unknown_unit(table, name, f"{spelling!r} is not a unit that it can have")
    if isinstance(options.units, str):
        return next(unit for unit in SYSTEMS[options.units] if unit in quantity.units)
    return None


def _doubt(table: Table, units: Mapping[str, str | None]) -> str | None:
    """Why unlabelled columns of this table cannot be taken as metric, if there is a reason."""
    if match := _OTHER_UNITS.search(table.title):
        return f"the title mentions {match[0]!r}"
    for name, unit in units.items():
        if unit in ("F", "in", "0.1C", "0.1mm"):
            return f"{name} is in {unit}"
    return table.doubt or None


def _check_plausible(
    table: Table, name: str, values: pd.Series, quantity: Quantity, unit: str | None
) -> None:
    # No choice of unit mends a value that is too low, so only high ones cast doubt on an assumed one.
    if unit is None:
        suspect = (values > quantity.high).mean() > _SUSPECT_IF_ASSUMED
        suspect = suspect or (values > quantity.rare).mean() > _SUSPECT_IF_STATED
    else:
        suspect = (~values.between(quantity.low, quantity.high)).mean() > _SUSPECT_IF_STATED
    if suspect:
        span = f"{values.min():g} to {values.max():g} {quantity.base}"
        raise _unknown_unit(table, name, f"read as {unit or quantity.base}, it runs from {span}")


def _unknown_unit(table: Table, name: str, reason: str) -> ValueError:
    units = list(QUANTITIES[name].units)
    return ValueError(
        f"{table.name}: the unit of {name} is unclear: {reason}. "
        f"Set {setting('units', units[1], name)} with one of {', '.join(units)}, "
        f"or for all columns {setting('units', 'imperial')} with one of {', '.join(SYSTEMS)}."
    )


def _report_dropped(table: Table, name: str, values: pd.Series, kind: str, report: Report) -> None:
    if len(values):
        examples = ", ".join(f"{value:g}" for value in values.unique()[:3])
        example = f"{examples}; first at {table.row_word} {values.index[0]}"
        report.tally(
            table.name, f"dropped {{}} of {name}", len(values), f"{kind} value", example=example, warn=True
        )


def check_units_option(units: str | Mapping[str, str] | None) -> None:
    """Refuse a `units` argument that would otherwise be ignored."""
    if isinstance(units, str) and units not in SYSTEMS:
        raise ValueError(
            f"units must be one of {', '.join(SYSTEMS)}, not {units!r}. "
            f"For one column, write {setting('units', 'F', 'tmax')}."
        )
    for key in units if isinstance(units, Mapping) else ():
        if canonical(key) not in QUANTITIES:
            raise ValueError(f"units can be set for {', '.join(QUANTITIES)}, but not for {key!r}.")
