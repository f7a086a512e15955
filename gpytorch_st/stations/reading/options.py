"""What the user says about their files, and how messages point to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

CONFLICT_RULES = ("error", "drop", "last")


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `read`, which documents them."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: str | Mapping[str, str] | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    conflicts: str = "error"

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.conflicts not in CONFLICT_RULES:
            raise ValueError(f"conflicts must be one of {', '.join(CONFLICT_RULES)}, not {self.conflicts!r}.")


def setting(name: str, value: str, key: str | None = None) -> str:
    """Spell an option for Python and for the command line, since a message may reach either."""
    flag = "--" + name.replace("_", "-")
    if key is None:
        return f'{name}="{value}" ({flag} "{value}")'
    return f'{name}={{"{key}": "{value}"}} ({flag} "{key}={value}")'
