import subprocess
import sys

SCRIPT = """
import sys
import gpytorch, torch

def settings():
    fast = gpytorch.settings.fast_computations
    return torch.get_default_dtype(), torch.get_num_threads(), fast.log_prob.on(), fast.solves.on(),
    torch.initial_seed()

before, loaded = settings(), set(sys.modules)
import gpytorch_st

assert settings() == before
slow = {"pandas", "matplotlib", "sklearn", "scipy.special", "scipy.spatial", "scipy.optimize", "sympy"}
assert not slow & (set(sys.modules) - loaded), slow & set(sys.modules)
"""


def test_the_import_loads_nothing_slow_and_changes_no_setting():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
