"""Run a function over spans of a range on several threads.

After each torch operation, torch's OpenMP threads spin for milliseconds and would take the cores from any
other threads. So where torch uses GNU OpenMP the work runs on those same threads. Elsewhere it runs on a
thread pool.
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
    """Return the GNU OpenMP library, if it is loaded already and can release its threads before a fork."""
    try:
        # If the process forked before this import, the runtime may wait for threads that no longer exist.
        if int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED:
            return None
        library = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        library.GOMP_parallel_start.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint
        library.GOMP_parallel_start.restype = library.GOMP_parallel_end.restype = None
        # Release the threads before a fork. The child has none of them, and would wait for them for ever.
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


def _run_on_threads(task: Callable[[], None], threads: int) -> None:
    """Run ``task``, which must not raise, on this thread and on up to ``threads - 1`` others."""
    library = _openmp()
    if library is None:
        helpers = [_pool(threads - 1).submit(task) for _ in range(threads - 1)]
        task()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return
    # This thread calls the task directly, because ctypes would swallow a Ctrl-C inside a callback.
    callback, start, end = _Task(lambda _: task()), library.GOMP_parallel_start, library.GOMP_parallel_end
    try:
        start(callback, None, threads)
        task()
    finally:
        end()


def spread(
    work: Callable[[int, int], T], size: int, grain: int, threads: int, spans: int | None = None
) -> list[T]:
    """Run ``work(start, stop)`` on consecutive spans of ``range(size)``, and return the results in order.

    Args:
        work: The function to run. It runs in parallel only while it releases the GIL.
        size: The length of the range.
        grain: Every span but the last has a multiple of this length.
        threads: The number of threads.
        spans: The largest number of spans. The default is four for each thread, which evens out their loads.
    """
    length = grain * max(1, -(-size // (grain * (spans or 4 * threads))))
    starts = range(0, max(size, 1), length)
    if threads == 1 or len(starts) == 1:
        return [work(start, min(start + length, size)) for start in starts]
    results: list[Any] = [None] * len(starts)
    queue = iter(range(len(starts)))
    errors: list[BaseException] = []

    def take_spans() -> None:
        try:
            for index in queue:
                if not errors:
                    results[index] = work(starts[index], min(starts[index] + length, size))
        except BaseException as error:
            errors.append(error)

    _run_on_threads(take_spans, threads)
    if errors:
        raise errors[0]
    return results
