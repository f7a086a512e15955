"""The examples in the source's docstrings."""

import doctest
import importlib
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("gpytorch_st/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    result = doctest.testmod(importlib.import_module(name), verbose=False, optionflags=doctest.ELLIPSIS)
    pyplot.close("all")
    assert result.failed == 0
    assert torch.get_default_dtype() == torch.float32, "an example changed the default for all later tests"
