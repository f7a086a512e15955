"""Spans of work on several threads.

After each of torch's operations its OpenMP threads spin for milliseconds, and would take the cores from any
other threads. So the work runs on those very threads where torch uses GNU OpenMP, and else on a pool.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SOFT_PAUSE = 1
# Linux's flag for a process that was forked and has started no new program.
_FORKED = 0x40


@functools.cache
def _openmp() -> ctypes.CDLL | None:
    """The runtime, if it is loaded already and can give up its threads before a fork."""
    try:
        # After a fork that came before this import, the runtime may count on threads that are gone.
        if int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED:
            return None
        library = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        library.GOMP_parallel_start.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint
        library.GOMP_parallel_start.restype = library.GOMP_parallel_end.restype = None
        # A forked child has none of the threads, and would wait for them for ever.
        os.register_at_fork(before=functools.partial(library.omp_pause_resource_all, _SOFT_PAUSE))
    except (OSError, AttributeError, IndexError):
        return None
    return library


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="gpytorch_st")


if hasattr(os, "register_at_fork"):
    _openmp()
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _together(task: Callable[[], None], threads: int) -> None:
    """Run a task, which must not raise, here and on the other threads."""
    library = _openmp()
    if library is None:
        helpers = [_pool(threads - 1).submit(task) for _ in range(threads - 1)]
        task()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return
    # This thread's share is no callback, in which ctypes would swallow a Ctrl-C.
    callback, start, end = _Task(lambda _: task()), library.GOMP_parallel_start, library.GOMP_parallel_end
    try:
        start(callback, None, threads)
        task()
    finally:
        end()


def spread(
    work: Callable[[int, int], T], size: int, grain: int, threads: int, spans: int | None = None
) -> list[T]:
    """Run ``work(start, stop)`` over at most ``spans`` spans of ``range(size)``; return results in order.

    Spans are multiples of ``grain``. By default there are a few for each thread, which evens out their loads.
    """
    length = grain * max(1, -(-size // (grain * (spans or 4 * threads))))
    starts = range(0, max(size, 1), length)
    if threads == 1 or len(starts) == 1:
        return [work(start, min(start + length, size)) for start in starts]
    results: list[Any] = [None] * len(starts)
    queue = iter(range(len(starts)))
    errors: list[BaseException] = []

    def drain() -> None:
        try:
            for index in queue:
                if not errors:
                    results[index] = work(starts[index], min(starts[index] + length, size))
        except BaseException as error:
            errors.append(error)

    _together(drain, threads)
    if errors:
        raise errors[0]
    return results
