"""The quantities that the reader knows: their units and the values that can occur."""

import re
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A physical quantity, whose limits are in the first of its units.

    Attributes:
        units: For each unit, `(zero, scale)` such that `(value - zero) * scale` is in the first unit.
        low: Nothing below this has been measured on Earth.
        high: Nothing above this has been.
        rare: Values above this happen, but a run of nines there is a sentinel, and a column
            full of them is in another unit.
    """

    units: Mapping[str, tuple[float, float]]
    low: float
    high: float
    rare: float

    @property
    def base(self) -> str:
        """The unit of the tidy table."""
        return next(iter(self.units))


TEMPERATURE = Quantity({"C": (0, 1), "F": (32, 5 / 9), "K": (273.15, 1), "0.1C": (0, 0.1)}, -95, 60, 50)
PRECIPITATION = Quantity({"mm": (0, 1), "in": (0, 25.4), "cm": (0, 10), "0.1mm": (0, 0.1)}, 0, 2000, 900)
HEIGHT = Quantity({"m": (0, 1), "ft": (0, 0.3048)}, -450, 8900, 6000)

QUANTITIES = {
    **dict.fromkeys(("tmax", "tmin", "tavg", "tmean", "tobs", "temp", "temperature"), TEMPERATURE),
    "prcp": PRECIPITATION,
    "elevation": HEIGHT,
}
SYSTEMS = {"metric": ("C", "mm", "m"), "imperial": ("F", "in", "ft"), "tenths": ("0.1C", "0.1mm", "m")}

_WORDS = {
    "celsius": "c",
    "fahrenheit": "f",
    "kelvin": "k",
    "millimet(?:er|re)s?": "mm",
    "centimet(?:er|re)s?": "cm",
    "met(?:er|re)s?|masl": "m",
    "inch(?:es)?": "in",
    "feet": "ft",
    "tenths?(?:of)?|0,1|1/10": "0.1",
    "deg(?:rees?)?|°|^o|/d(?:ay)?$": "",
}


def find_unit(quantity: Quantity, spelling: str) -> str | None:
    """The unit of `quantity` that `spelling` names, such as `F` for `deg. Fahrenheit`."""
    text = re.sub(r"[\s_]|(?<=[a-z])\.", "", spelling.lower())
    for pattern, short in _WORDS.items():
        text = re.sub(pattern, short, text)
    return next((unit for unit in quantity.units if unit.lower() == text), None)
