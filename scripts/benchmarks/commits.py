"""The package as it was at a commit, for running beside the working tree."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def export(commit: str, repository: Path = ROOT) -> Path:
    """A folder, named after the commit, that holds its package. It stays, so its loops compile only once."""
    name = _git(repository, "rev-parse", "--short", "--verify", "--end-of-options", f"{commit}^{{commit}}")
    folder = repository / "build" / "commits" / name.decode().strip()
    if not folder.exists():
        archive = _git(repository, "archive", folder.name, "gpytorch_st")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(Path(scratch, "tree"), filter="data")
            Path(scratch, "tree").rename(folder)
    return folder


def use(folder: Path) -> None:
    """Make this process, and those that it starts, import the package in `folder`."""
    sys.path.insert(0, str(folder))
    # Without the safe path, `python -m` would look in the current folder first.
    os.environ.update(PYTHONPATH=os.pathsep.join([str(folder), str(ROOT)]), PYTHONSAFEPATH="1")
    if Path(origin := find_spec("gpytorch_st").origin).parents[1] != folder:
        raise ImportError(f"gpytorch_st comes from {origin}, not from {folder}.")


def _git(repository: Path, *arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", repository, *arguments], capture_output=True)
    if done.returncode:
        raise ValueError(
            f"--against needs a commit of this repository. Git says: {done.stderr.decode().strip()}"
        )
    return done.stdout
