"""The check of a path that a command is to write."""

import os
from collections.abc import Iterable
from pathlib import Path


def check_output(path: Path, inputs: Iterable[str] = (), flag: str = "--out") -> None:
    """Refuse, before any long work, a path that cannot or must not be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give {flag} a file name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it, or change {flag}.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise PermissionError(f"{path} cannot be written. Change {flag}.")
    if path.exists() and any(os.path.exists(name) and path.samefile(name) for name in inputs):
        raise ValueError(f"{path} is also an input, and would be overwritten. Change {flag}.")
