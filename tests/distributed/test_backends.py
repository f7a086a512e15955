"""Process groups that the user started."""

import subprocess
import sys

import pytest
import torch

from gpytorch_st._ranks import sending_device


@pytest.mark.parametrize(
    ("backends", "from_cpu", "from_gpu"),
    [
        ("cpu:gloo", "cpu", "cpu"),
        ("cpu:gloo,cuda:gloo", "cpu", "cpu"),
        ("cuda:nccl", "cuda", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cuda:1"),
        ("cpu:mpi,cuda:mpi", "cpu", "cuda:1"),
    ],
)
def test_tensors_are_sent_from_a_device_that_has_a_backend(backends, from_cpu, from_gpu):
    found = [str(sending_device(backends, torch.device(name))) for name in ("cpu", "cuda:1")]
    assert found == [from_cpu, from_gpu]


def test_a_group_with_no_named_backend_is_understood():
    code = """
import torch, torch.distributed as dist
from gpytorch_st._ranks import _all_to_all
dist.init_process_group(store=dist.HashStore(), rank=0, world_size=1)
assert _all_to_all(torch.arange(3.0), [3], [3]).tolist() == [0, 1, 2]
dist.destroy_process_group()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
