"""A job for torchrun, and the workload that launches it."""

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gpytorch_st as gst

from .data import D1, Data, Parameters, points
from .isolation import Job, peak_gb
from .models import Model, objective


def launch(
    data: Data, size: int, parameters: Parameters, method: str, inducing: int, copies: int = 1, turn: int = 0
) -> Job:
    """Each rank's findings, from one job or from several that run at once. Each ``turn`` is a new run."""

    def job() -> list[dict[str, Any]]:
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "rows.npy"), np.column_stack([data.x, data.y]))
            command = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
            command += [f"--nproc-per-node={size}", "-m", __name__, folder, method, str(inducing)]
            threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
            jobs = [
                subprocess.Popen([*command, json.dumps(parameters)], env=os.environ | threads)
                for _ in range(copies)
            ]
            if failed := max(abs(job.wait()) for job in jobs):
                raise subprocess.CalledProcessError(failed, command)
            return [json.loads(path.read_text()) for path in Path(folder).glob("*.json")]

    return job


def _load_loops(rows: Data, parameters: Parameters, method: str) -> None:
    """Evaluate the first rows, and a small network with gaps, so that no loop is loaded while timed."""
    network = points(6000, 200, network=True)
    kept = np.random.default_rng(0).random(6000) < 0.95
    objective(Model(Data("", network.x[kept], network.y[kept]), D1), gradient=True)
    head = rows.head(5000)
    inducing = gst.distributed.sts_kmeans(torch.tensor(head.x), min(100, len(head.y) // 10))
    objective(gst.distributed.distribute(Model(head, parameters, method=method, points=inducing)), True)


def _work(folder: Path, method: str, inducing: int, parameters: Parameters) -> None:
    ranks, table = gst.distributed.join(), np.load(folder / "rows.npy", mmap_mode="r")
    own = table[slice(*table[:, 2].searchsorted(gst.distributed.time_span(table[0, 2], table[-1, 2])))]
    rows = Data("", own[:, :3].copy(), own[:, 3].copy())
    centres = None if method == "vecchia" else gst.distributed.sts_kmeans(torch.tensor(rows.x), inducing)
    _load_loops(rows, parameters, method)
    seconds: dict[str, float] = {}

    def timed(task: str, action: Any) -> Any:
        ranks.count(0)
        start = time.perf_counter()
        value = action()
        seconds[task] = time.perf_counter() - start
        return value

    model = gst.distributed.distribute(Model(rows, parameters, method=method, points=centres))
    value = timed("search, likelihood and gradient", lambda: objective(model, gradient=True))
    gst.distributed.average_gradients(model)
    found = {"numbers": [value, *(p.grad.item() for p in model.parameters())], "seconds": seconds}
    held = model.covar_module._plans[()].conditioning
    found["points"], found["blocks"] = len(held.x), len(held.graph(held.x, held.x[0, :1], False).block_rows)
    # A model refers to itself, so it would stay in memory beside the next.
    del held, model
    gc.collect()
    if method == "vecchia":
        model = gst.distributed.distribute(Model(rows))
        found["objective"] = timed("fit", lambda: gst.fit(model, progress=False).objective)
    (folder / f"{os.getpid()}.json").write_text(json.dumps({**found, "gb": peak_gb()}))


if __name__ == "__main__":
    _work(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]), json.loads(sys.argv[4]))
