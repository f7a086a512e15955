"""The results as Markdown and as JSON."""

import json
import platform
import re
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from .data import NEIGHBORS
from .figures import Figure
from .isolation import Bench, Run

Results = dict[str, list[Figure]]


def setting(bench: Bench) -> dict[str, object]:
    """What the figures depend on."""
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.+)", info.read_text()) if info.exists() else []
    return {
        "processor": models[0] if models else platform.machine(),
        "threads": bench.threads,
        "device": bench.device,
        "dtype": "float64",
        "neighbours": NEIGHBORS,
        "size": "quick" if bench.quick else "full",
        **({"against": bench.against.name} if bench.against else {}),
        **{name: version(name) for name in ("gpytorch_st", "gpboost", "torch", "numba")},
    }


def heading(setting: dict[str, object]) -> str:
    """The setting, and the head of the table."""
    described = ", ".join(f"{name} {value}" for name, value in setting.items())
    names = ["Case", "Figure", "gpytorch_st", "GPBoost", "Value", "Target", "Verdict"]
    return f"Setting: {described}.\n\n{_cells(names)}\n{_cells(['---'] * len(names))}"


def row(name: str, f: Figure) -> str:
    """One line of the Markdown table."""
    value = _number(f, "> " * f.lower_bound, f.value)
    target = ", ".join(filter(None, [_number(f, "≥ ", f.at_least), _number(f, "≤ ", f.at_most)]))
    return _cells([name, f.label, _cost(f.ours), _cost(f.peer), value, target, f.verdict])


def as_json(setting: dict[str, object], results: Results) -> str:
    """Everything measured, with what the jobs returned."""
    figures = [
        {"case": name, **asdict(figure), "verdict": figure.verdict}
        for name, each in results.items()
        for figure in each
    ]
    for figure in figures:
        del figure["style"], figure["status"]
    return json.dumps({"setting": setting, "figures": figures}, indent=2) + "\n"


def _cells(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _number(figure: Figure, sign: str, value: float | None) -> str:
    return "" if value is None else sign + figure.style.format(value)


def _cost(run: Run | None) -> str:
    if run is None:
        return ""
    seconds = f"{run.seconds:,.0f}" if run.seconds >= 100 else f"{run.seconds:.3g}"
    return f"> {seconds} s (stopped)" if run.stopped else f"{seconds} s, {run.peak_gb:.2f} GB"
