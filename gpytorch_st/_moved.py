"""Keep released pickles loading: they name classes by the modules that held them when they were saved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each module that is gone, where its classes are now. A renamed class is written "module:NewName".
_MOVED: dict[str, dict[str, str]] = {
    "operators.iterative": {"SolverOptions": "laplace.solvers.iterative"},
    "training.estimates": {"Estimates": "training.uncertainty"},
}


class _Importer:
    """Import each module of `_MOVED` as one that holds just those classes."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and rest in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, target in _MOVED[module.__name__.partition(".")[2]].items():
            home, _, new_name = target.partition(":")
            setattr(module, name, getattr(importlib.import_module(f".{home}", __package__), new_name or name))


sys.meta_path.append(_Importer())  # type: ignore[arg-type]
