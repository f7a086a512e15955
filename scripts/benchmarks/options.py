"""A case's keyword arguments, as `--set NAME=VALUE`: a count, a `Literal`, or a tuple to select from."""

import inspect
from collections.abc import Callable
from typing import Any, get_args

_QUICK: dict[Callable, dict[str, Any]] = {}


def quick(**values: Any) -> Callable[[Callable], Callable]:
    """Give a case other defaults under `--quick`."""

    def register(function: Callable) -> Callable:
        _QUICK[function] = values
        return function

    return register


def describe(case: Callable) -> str:
    """The options with their defaults, one to a line, for `--help`."""
    lines = []
    for name, parameter in _parameters(case).items():
        default = parameter.default
        shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
        choices = f" (one of {', '.join(get_args(parameter.annotation))})" if isinstance(default, str) else ""
        lines.append(f"\n{'':<28}{name}={shown}{choices}")
    return "".join(lines)


def resolve(cases: dict[str, Callable], assignments: list[str], is_quick: bool) -> dict[str, dict[str, Any]]:
    """Each case's keyword arguments."""
    options = {name: dict(_QUICK.get(case, {}) if is_quick else {}) for name, case in cases.items()}
    for assignment in assignments:
        key, _, text = assignment.partition("=")
        scope, _, option = key.rpartition(".")
        takers = [name for name, case in cases.items() if option in _parameters(case) and scope in ("", name)]
        if not takers:
            raise ValueError(f"no chosen case has the option {key!r}; --help lists them")
        for name in takers:
            options[name][option] = _convert(f"{name}.{option}", _parameters(cases[name])[option], text)
    return options


def _parameters(case: Callable) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(case).parameters.items())[1:])


def _convert(name: str, parameter: inspect.Parameter, text: str) -> Any:
    if isinstance(parameter.default, int):
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {text!r}")
        return int(text)
    several = isinstance(parameter.default, tuple)
    choices = {str(item): item for item in (parameter.default if several else get_args(parameter.annotation))}
    items = dict.fromkeys(text.split(",") if several else [text])
    if not items.keys() <= choices.keys():
        raise ValueError(f"{name} takes {'some' if several else 'one'} of {', '.join(choices)}, not {text!r}")
    return tuple(choices[item] for item in items) if several else text
