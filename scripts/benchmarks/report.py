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
        "dtype": "float64",
        "neighbours": NEIGHBORS,
        "size": "quick" if bench.quick else "full",
        **{name: version(name) for name in ("gpytorch_st", "gpboost", "torch", "numba")},
    }


def markdown(setting: dict[str, object], results: Results) -> str:
    """One table for all cases."""
    rows = [["Case", "Figure", "gpytorch_st", "GPBoost", "Value", "Target", "Verdict"], ["---"] * 7]
    for name, figures in results.items():
        for f in figures:
            value = _number(f, "> " * f.lower_bound, f.value)
            target = _number(f, "≥ ", f.at_least) + _number(f, "≤ ", f.at_most)
            rows.append([name, f.label, _cost(f.ours), _cost(f.peer), value, target, f.verdict])
    heading = ", ".join(f"{name} {value}" for name, value in setting.items())
    return "\n".join([f"Setting: {heading}.", "", *(f"| {' | '.join(row)} |" for row in rows)])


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


def _number(figure: Figure, sign: str, value: float | None) -> str:
    return "" if value is None else sign + figure.style.format(value)


def _cost(run: Run | None) -> str:
    if run is None:
        return ""
    seconds = f"{run.seconds:,.0f}" if run.seconds >= 100 else f"{run.seconds:.3g}"
    return f"> {seconds} s (stopped)" if run.stopped else f"{seconds} s, {run.peak_gb:.2f} GB"
