"""Read station files into one checked table with a row for each station and day (the tidy table).

A source passes through these modules, which ``read.py`` calls in turn:

1. ``files`` finds, decompresses and decodes it.
2. ``sources`` detects its format, and ``delimited`` or ``ghcn`` splits it into a ``RawTable`` of cells.
3. ``tidy`` names the columns and parses them, with ``columns``, ``dates``, ``numbers`` and ``units``.
4. ``merging`` joins the sources and resolves duplicate rows.

Every step records what it assumed or dropped in a ``ReadReport``.
"""

from .columns import canonical
from .read import read, read_places
from .report import DataWarning

__all__ = ["DataWarning", "canonical", "read", "read_places"]
