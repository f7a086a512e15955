"""Compilation options and threading for the loops.

The loops release the GIL and allocate nothing. Python hands them their buffers and spreads spans of rows
over a pool of its own, which compiles several times faster than Numba's parallel loops, survives a fork,
and takes its thread count from the caller.
"""

import functools
import hashlib
import math
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

T = TypeVar("T")
Array = np.ndarray

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(path: Path) -> str:
    """Hash a file and the siblings that it imports: Numba watches only the file of a cached function."""
    source = path.read_text(encoding="utf-8")
    imported = [_fingerprint(path.with_stem(name)) for name in re.findall(r"^from \.(\w+) ", source, re.M)]
    return hashlib.sha256("".join([source, *imported]).encode()).hexdigest()[:10]


def loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, cached on disk wherever a folder is writable."""
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only other compiled functions call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function into its callers, so that its vectors stay in registers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def scratch(*shape: int) -> Array:
    """Return zeros that start on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start + size].reshape(shape)


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpytorch_st")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(
    work: Callable[[int, int], T], size: int, grain: int, threads: int, spans: int | None = None
) -> list[T]:
    """Run ``work(start, stop)`` over at most ``spans`` spans of ``range(size)``; return results in order.

    Spans are multiples of ``grain``. By default there are a few for each thread, which evens out their loads.
    """
    length = grain * max(1, -(-size // (grain * (spans or 4 * threads))))
    starts = range(0, max(size, 1), length)
    results: list[Any] = [None] * len(starts)
    queue = iter(range(len(starts)))

    def drain() -> None:
        for index in queue:
            results[index] = work(starts[index], min(starts[index] + length, size))

    helpers = [_pool(threads - 1).submit(drain) for _ in range(min(threads, len(starts)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
