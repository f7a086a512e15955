"""Runs this folder's tests in a process of their own. `conftest.py` says why."""

import subprocess
import sys
from pathlib import Path


def test_the_device_tests_pass():
    here = Path(__file__)
    command = [sys.executable, "-m", "pytest", "-q", str(here.parent), "--ignore", str(here)]
    done = subprocess.run(command, cwd=here.parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
