"""The named cases."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator

from . import cases
from .figures import Figure

Case = Callable[..., Iterator[Figure]]

_CASES: dict[str, Case] = {}


def case(function: Case) -> Case:
    """Register a case under its function's name, with hyphens. Its docstring is its line in `--help`."""
    name = function.__name__.replace("_", "-")
    if _CASES.setdefault(name, function) is not function:
        raise ValueError(f"Two cases are called {name}. Rename one.")
    return function


def all_cases() -> dict[str, Case]:
    """The cases of every module in `cases/`."""
    for module in pkgutil.iter_modules(cases.__path__):
        importlib.import_module(f"{cases.__name__}.{module.name}")
    return dict(_CASES)
