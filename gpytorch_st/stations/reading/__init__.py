"""From the files that people save to one checked, tidy table."""

from .columns import canonical
from .read import read, read_places
from .report import DataWarning

__all__ = ["DataWarning", "canonical", "read", "read_places"]
