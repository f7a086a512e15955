import os
import signal
import subprocess
import sys
import threading
from functools import partial

import pytest
import torch

import gpytorch_st as gst
from gpytorch_st import _threads
from tests.laplace.models import Model, objective, rain
from tests.support import assert_close, gneiting, network, predict, scattered


@pytest.mark.parametrize(
    "wrap",
    [
        lambda base: gst.VecchiaKernel(base, 6, neighbors="conditional"),
        lambda base: gst.VecchiaKernel(base, 9),
        lambda base: gst.VIFKernel(base, scattered(37)[0], 6),
    ],
)
def test_the_number_of_threads_changes_nothing(wrap):
    (x, field), before, results = network(60, 150, missing=0.02), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            model = Model(x, field.clamp_min(0), rain(), wrap(gneiting()), solver="iterative")
            results.append((objective(model), predict(model, scattered(40)[0])))
    finally:
        torch.set_num_threads(before)
    assert_close(*results, 1e-9)


@pytest.fixture(params=["openmp", "pool"])
def meeting(request, monkeypatch):
    """A barrier that lets work pass only if two threads are at it."""
    if request.param == "pool":
        monkeypatch.setattr(_threads, "_openmp", lambda: None)
    return threading.Barrier(2, timeout=60)


def test_spans_run_at_once_and_return_in_order(meeting):
    def work(start, stop):
        meeting.wait()
        return _threads.spread(lambda a, b: (start + a, start + b), stop - start, 3, 2)

    assert _threads.spread(work, 11, 6, 2) == [[(0, 3), (3, 6)], [(6, 9), (9, 11)]]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interrupt_here_or_an_error_on_another_thread_is_raised(meeting, error, request):
    # A job in the background starts with the signal ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )

    def work(start, stop):
        meeting.wait()
        main = threading.get_ident() == threading.main_thread().ident
        if error is KeyboardInterrupt and main:
            signal.raise_signal(signal.SIGINT)
        return 1 / (main or error is KeyboardInterrupt)

    with pytest.raises(error):
        _threads.spread(work, 2, 1, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="torch uses GNU OpenMP only on Linux")
def test_the_work_runs_on_the_threads_that_torch_already_has():
    script = """
import os, threading, torch
from gpytorch_st._threads import spread
torch.set_num_threads(2)
torch.ones(10**6).exp()
before, meeting = set(map(int, os.listdir("/proc/self/task"))), threading.Barrier(2, timeout=60)
used = {thread for _, thread in spread(lambda *_: (meeting.wait(), threading.get_native_id()), 2, 1, 2)}
assert len(used) == 2 and used <= before
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forks_before_and_after_the_import_do_not_hang():
    script = """
import os, signal, torch
torch.set_num_threads(2)
torch.ones(10**6).exp()
if not os.fork():
    signal.alarm(120)
    from gpytorch_st._threads import spread
    os._exit(spread(max, 4, 2, 2) != [2, 4])
from gpytorch_st._threads import spread
assert spread(max, 4, 2, 2) == [2, 4]
child = os.fork()
signal.alarm(120)
assert spread(max, 4, 2, 2) == [2, 4]
os._exit(child and (os.wait()[1] != 0 or os.wait()[1] != 0))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
