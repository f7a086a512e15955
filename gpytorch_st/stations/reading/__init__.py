"""Read station files into one checked table with a row for each station and day (the tidy table).

A source passes through these modules, which ``read.py`` calls in turn:

1. Load it: ``files`` finds and decodes it, and ``unpacking`` opens archives and workbooks.
2. Find the table: ``sources`` detects the format, and ``delimited``, ``netcdf`` or ``ghcn`` makes a
   ``RawTable`` of cells. ``metadata`` reads the text around it.
3. Reshape it: ``layouts`` gives wide and long tables a row for each station and time.
4. Name and parse the columns: ``tidy``, with ``columns``, ``vocabulary``, ``dates``, ``numbers`` and
   ``positions``.
5. Read the units: ``values``, with ``units``. Then ``hours`` makes days.
6. Join the sources: ``merging``, which also resolves duplicate rows.

Every step records what it assumed or dropped in a ``ReadReport``.
"""

from .columns import canonical
from .read import read, read_places
from .report import DataWarning

__all__ = ["DataWarning", "canonical", "read", "read_places"]
