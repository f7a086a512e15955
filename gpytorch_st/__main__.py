"""Run the command line as ``python -m gpytorch_st``, which is the form that ``torchrun`` needs."""

import sys

from .cli import main

sys.exit(main())
