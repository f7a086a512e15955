"""A job for torchrun, and the workload that launches it."""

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

from .data import WEATHER, Data
from .isolation import Job, peak_gb
from .models import Model, objective


def launch(data: Data, size: int, method: str, inducing: int) -> Job:
    """Each rank's findings."""

    def job() -> list[dict[str, Any]]:
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "rows.npy"), np.column_stack([data.x, data.y]))
            command = [
                sys.executable,
                "-m",
                "torch.distributed.run",
                "--standalone",
                f"--nproc-per-node={size}",
            ]
            threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
            subprocess.run(
                [*command, "-m", __name__, folder, method, str(inducing)],
                env=os.environ | threads,
                check=True,
            )
            return [json.loads(Path(folder, f"{rank}.json").read_text()) for rank in range(size)]

    return job


def _work(folder: Path, method: str, inducing: int) -> None:
    ranks, table = gst.distributed.join(), np.load(folder / "rows.npy", mmap_mode="r")
    own = table[slice(*table[:, 2].searchsorted(gst.distributed.time_span(table[0, 2], table[-1, 2])))]
    rows = Data("", own[:, :3].copy(), own[:, 3].copy())
    points = None if method == "vecchia" else gst.distributed.sts_kmeans(torch.tensor(rows.x), inducing)
    # Loads the compiled loops.
    objective(Model(rows.head(5000), WEATHER, method=method, inducing=20), gradient=True)
    seconds: dict[str, float] = {}

    def timed(task: str, action: Any) -> Any:
        ranks.count(0)
        start = time.perf_counter()
        value = action()
        seconds[task] = time.perf_counter() - start
        return value

    model = gst.distributed.distribute(Model(rows, WEATHER, method=method, points=points))
    value = timed("search, likelihood and gradient", lambda: objective(model, gradient=True))
    gst.distributed.average_gradients(model)
    found = {"numbers": [value, *(p.grad.item() for p in model.parameters())], "seconds": seconds}
    held = model.covar_module._plans[()].conditioning
    found["points"], found["blocks"] = len(held.x), len(held.graph(held.x, held.x[0, :1], False).block_rows)
    del held
    if method == "vecchia":
        model = gst.distributed.distribute(Model(rows))
        found["objective"] = timed("fit", lambda: gst.fit(model, progress=False).objective)
    (folder / f"{ranks.rank}.json").write_text(json.dumps({**found, "gb": peak_gb()}))


if __name__ == "__main__":
    _work(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
