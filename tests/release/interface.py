"""Describe the public signatures and the command's flags as plain data, and compare two descriptions."""

import argparse
import dataclasses
import functools
import importlib
import inspect
import runpy
from unittest import mock

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def resolve(name):
    """The object behind a dotted name that starts with `gpytorch_st`."""
    package, *path = name.split(".")
    return functools.reduce(getattr, path, importlib.import_module(package))


def parameters(function):
    """The name, kind and default of each parameter. The default is its `repr`, or None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def has_attribute(owner, name):
    """Whether the instances of a class have this property or field."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return hasattr(owner, name) or name in {field.name for field in fields}


def broken_calls(old, new):
    """The ways in which a call that the `old` parameters accept fails, or means another thing, with `new`."""
    problems, kinds = [], {kind for _, kind, _ in new}
    positional = [p for p in new if p[1] in _POSITIONAL]
    named = {p[0]: p for p in new if p[1] in _NAMED}
    matched = set()
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                problems.append(f"the variadic {name} is gone")
            continue
        by_position = positional[position] if position < len(positional) else None
        now = by_position if kind == "POSITIONAL_ONLY" else named.get(name)
        if now is None:
            problems.append(f"{name} is gone")
            continue
        matched.add(now[0])
        if kind in _POSITIONAL and now != by_position:
            problems.append(f"{name} is no longer at position {position}")
        if default is not None and now[2] != default:
            problems.append(f"the default of {name} is {now[2]}, not {default}")
    required = [name for name, kind, default in new if default is None and not kind.startswith("VAR_")]
    return problems + [f"{name} is new and required" for name in required if name not in matched]


class _Built(BaseException):
    pass


def flags():
    """The flags and positional arguments of `gpytorch-st` and of each of its commands."""

    def stop(parser, *_):
        raise _Built(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
            runpy.run_module("gpytorch_st", run_name="__main__")
    except _Built as built:
        return dict(_commands("gpytorch-st", built.args[0]))


def _commands(name, parser):
    described, position = {}, 0
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command, child in action.choices.items():
                yield from _commands(f"{name} {command}", child)
            continue
        position += not action.option_strings
        for flag in action.option_strings or [f"argument {position}"]:
            described[flag] = {
                "nargs": action.nargs,
                "required": action.required,
                "choices": action.choices and list(action.choices),
                "default": repr(action.default),
            }
    yield name, described
