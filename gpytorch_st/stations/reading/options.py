"""What the user says about their files, and how messages point to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

CONFLICT_RULES = ("error", "drop", "last")


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`, which documents them, and the records that `fetch` asks for."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: str | Mapping[str, str] | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    conflicts: str = "error"
    presumed_zeros: str = "drop"
    period: tuple[np.datetime64, np.datetime64] | None = None
    elements: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.conflicts not in CONFLICT_RULES:
            raise ValueError(f"conflicts must be one of {', '.join(CONFLICT_RULES)}, not {self.conflicts!r}.")
        if self.presumed_zeros not in ("drop", "keep"):
            raise ValueError(f"presumed_zeros must be drop or keep, not {self.presumed_zeros!r}.")

    def within(self, dates: np.ndarray) -> np.ndarray:
        """Which dates are in the period."""
        if self.period is None:
            return np.ones(len(dates), bool)
        return (dates >= self.period[0]) & (dates <= self.period[1])


def setting(name: str, value: str, key: str | None = None) -> str:
    """Spell an option for Python and for the command line, since a message may reach either."""
    flag = "--" + name.replace("_", "-")
    if key is None:
        return f'{name}="{value}" ({flag} "{value}")'
    return f'{name}={{"{key}": "{value}"}} ({flag} "{key}={value}")'
