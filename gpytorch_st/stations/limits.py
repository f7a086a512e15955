"""Limits on the size of the input, each above real use. An environment variable raises any of them."""

import os
from dataclasses import dataclass


class LimitError(ValueError):
    """The input exceeds a `Limit`."""


@dataclass(frozen=True)
class Limit:
    """The largest allowed number of ``unit``, unless the environment variable ``variable`` says otherwise."""

    variable: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        """The limit now in force."""
        text = os.environ.get(self.variable) or str(self.default)
        if not (text.isdecimal() and int(text)):
            raise ValueError(f"{self.variable} must be a positive whole number, not {text!r}.")
        return int(text)

    def check(self, number: float, problem: str, remedy: str = "Check the file or split it") -> None:
        """Raise a `LimitError` that starts with ``problem`` if ``number`` exceeds the limit."""
        if number > self.value:
            raise LimitError(
                f"{problem}: the limit is {self.value:,} {self.unit}. {remedy}, or raise the limit with the "
                f"environment variable {self.variable}."
            )


# A year of GHCN-Daily for the whole world has about 1,400 MB, and is packed to about an eighth of that.
MEGABYTES = Limit("GPYTORCH_ST_MAX_MEGABYTES", 1600, "MB, unpacked")
EXPANSION = Limit("GPYTORCH_ST_MAX_EXPANSION", 200, "times the packed size")
LINE = Limit("GPYTORCH_ST_MAX_LINE", 1_000_000, "bytes")
COLUMNS = Limit("GPYTORCH_ST_MAX_COLUMNS", 10_000, "columns")
NEIGHBORS = Limit("GPYTORCH_ST_MAX_NEIGHBORS", 500, "neighbours")
