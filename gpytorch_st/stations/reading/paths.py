"""From the names that users give to files."""

import glob
import os
from pathlib import Path

_ENDINGS = {".csv", ".tsv", ".tab", ".txt", ".dat", ".dly", ".parquet", ".pq", ".gz", ".bz2", ".xz", ".zip"}


def expand(name: str) -> list[str]:
    """The files that a folder or a pattern stands for; any other name stands for itself."""
    path = Path(name).expanduser()
    if os.path.isdir(path):
        # The pattern passes over hidden files and folders.
        found = glob.glob(os.path.join(glob.escape(str(path)), "**", "*"), recursive=True)
        files = [each for each in found if Path(each).suffix.lower() in _ENDINGS and os.path.isfile(each)]
        if not files:
            raise FileNotFoundError(f"The folder {name} holds no tables (.csv, .dly, .gz and the like).")
        return sorted(files)
    if os.path.exists(path) or not set(name) & set("*?["):
        return [name]
    if not (matches := sorted(glob.glob(str(path), recursive=True))):
        raise FileNotFoundError(f"{name} does not exist, and no file matches it as a pattern.")
    # `**` finds both the folders and what is in them.
    files = [each for each in matches if not os.path.isdir(each)]
    return files or [file for folder in matches for file in expand(folder)]
