"""Keeps the emulated device out of a process that runs other tests.

PyTorch cannot unregister a device, and takes it as the default accelerator. So these tests run in place when
they are the only ones selected. Otherwise `test_isolated.py` runs them in a new process.
"""

from pathlib import Path

HERE = Path(__file__).parent


def pytest_collection_modifyitems(items):
    runner = [item for item in items if item.path == HERE / "test_isolated.py"]
    direct = [item for item in items if item.path.parent == HERE and item not in runner]
    alone = direct and len(direct) + len(runner) == len(items)
    dropped = set(runner if alone else direct)
    if runner:
        items[:] = [item for item in items if item not in dropped]
    else:  # Single files were named, so the best that can be done is to run them last.
        items.sort(key=lambda item: item in dropped)
