"""The cache on disk, in fresh processes on a copy of the loops that does not import torch."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import gpytorch_st

SCRIPT = """
import sys
import numpy as np
from gpytorch_st._compiled import cache, hashing

cache._ALLOWANCE = 21.5 * 100 * hashing._ROW_SECONDS
assert hashing.distinct_rows(np.arange(100.0)[:, None] % 3)[1].tolist() == [0, 1, 2]
stats = hashing._number_rows.stats
print("loaded" if stats.cache_hits else "compiled" if stats.cache_misses else "deferred")
"""
NOBODY = 65534


@pytest.fixture
def install():
    # Pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory() as folder:
        source, package = Path(gpytorch_st.__file__).parent, Path(folder, "gpytorch_st")
        shutil.copytree(source / "_compiled", package / "_compiled", ignore=lambda *_: ["__pycache__"])
        (package / "__init__.py").touch()
        yield Path(folder)


def run(install, user=None, **variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "GPY"))}
    home = str(install / "home")
    settings = inherited | {"PYTHONPATH": str(install), "HOME": home, "XDG_CACHE_HOME": home} | variables
    # The user changes after the imports, as the interpreter itself may lie in a closed folder.
    switch = f"import numba.core.registry as r, os; r.cpu_target.target_context.refresh(); os.setuid({user})"
    command = [sys.executable, "-c", (switch if user else "") + SCRIPT]
    done = subprocess.run(command, env=settings, cwd=install, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_a_repeated_small_job_compiles_in_the_end_and_says_so(install):
    results, messages = zip(*(run(install) for _ in range(4)), strict=True)
    assert results == ("deferred", "deferred", "compiled", "loaded")
    assert [message.count("gpytorch-st warm") for message in messages] == [0, 0, 1, 0]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_another_user_loads_from_a_read_only_install_without_a_home(install):
    quiet = {"GPYTORCH_ST_COMPILE": "always", "GPYTORCH_ST_QUIET": "1", "NUMBA_CPU_NAME": "generic"}
    assert run(install, **quiet) == ("compiled", "")
    for path in [install, *install.rglob("*")]:
        # An image's layers do not keep the files' times.
        os.utime(path, (0, 0))
        path.chmod(0o555)
    user = NOBODY if os.getuid() == 0 else None
    assert run(install, user, NUMBA_CPU_NAME="generic") == ("loaded", "")
    # Code for one processor is never run on another.
    result, message = run(install, user, GPYTORCH_ST_COMPILE="always")
    assert result == "compiled" and "no writable folder" in message
