"""Joining the other ranks."""

import atexit
import os
from datetime import timedelta

import torch
import torch.distributed as dist

from .._ranks import ALONE, Ranks


def join(timeout: float = 3600.0) -> Ranks:
    """Start the default process group unless it exists. The result has this ``rank`` and their ``size``.

    CPU tensors travel by gloo. Where there are GPUs, theirs travel by NCCL, and ``"cuda"`` becomes the GPU
    of this rank.

    Args:
        timeout: The seconds that a rank waits for one that is alive but silent. One that dies is noticed at
            once.
    """
    if not (dist.is_available() and dist.is_initialized()):
        if int(os.environ.get("WORLD_SIZE", "1")) == 1:
            return ALONE
        backend = "gloo"
        if torch.cuda.is_available() and dist.is_nccl_available():
            backend = "cpu:gloo,cuda:nccl"
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
        atexit.register(_leave)
    return Ranks(dist.get_rank(), dist.get_world_size())


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
