"""The physical quantities that the reader knows, with their units and plausible ranges."""

import re
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """A physical quantity. Its limits are in its base unit, which is the first in ``units``.

    Attributes:
        units: For each unit, ``(zero, scale)`` such that ``(value - zero) * scale`` is in the base unit.
        low: A bound below every value measured on Earth.
        high: A bound above every value measured on Earth.
        rare: Values above this are possible but rare. There, a value such as 99.9 is taken as a code
            for missing data, and a column with many such values is taken to be in another unit.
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
    r"kg(?:/m\W*2|m\W*-2)": "mm",
    "celsius|centigrade": "c",
    "fahrenheit": "f",
    "kelvin": "k",
    "millimet(?:er|re)s?": "mm",
    "centimet(?:er|re)s?": "cm",
    "met(?:er|re)s?|masl": "m",
    "inch(?:es)?": "in",
    "feet": "ft",
    "tenths?(?:of)?|0,1|1/10": "0.1",
    "deg(?:rees?)?|graden|grad|°|º|^o|/d(?:ay)?$|d(?:ay)?-1$": "",
}


def unit_of(name: str) -> str | None:
    """Return the unit of a tidy table's column: the standard one, or what its name gives in brackets."""
    if name in QUANTITIES:
        return QUANTITIES[name].base.replace("C", "°C")
    return match[1] if (match := re.search(r"[(\[]([^()\[\]]+)[)\]]$", name)) else None


def find_unit(quantity: Quantity, spelling: str) -> str | None:
    """Return the unit that ``spelling`` names, such as ``F`` for ``deg. Fahrenheit``, or ``None``."""
    text = re.sub(r"[\s_]|(?<=[a-z])\.", "", spelling.lower())
    for pattern, short in _WORDS.items():
        text = re.sub(pattern, short, text)
    return next((unit for unit in quantity.units if unit.lower() == text), None)
