"""The CPU backend: a network's ranked lists where they pay, and the tree for the rest."""

import numpy as np
import torch
from torch import Tensor

from .layout import Layout
from .ranking import make_score
from .reference import Job, Packed


def search_compiled(job: Job, packed: Packed) -> Tensor:
    """The ``[q, k]`` neighbours, on the job's device."""
    score, reference = make_score(packed.terms, packed.ticks), packed.reference
    limits = job.limit.cpu().numpy()
    found = np.empty((len(limits), job.k), dtype=np.int32)
    if packed.ticks and reference.network is not None:
        layout = reference.layout if job.queries is job.x else Layout(packed.queries)
        left = reference.network.search(score, packed.queries, layout.places, limits, found)
    else:
        left = np.arange(len(limits))
    if len(left):
        packed.forest.search(score, packed.queries, limits, left, found)
    return torch.from_numpy(found).to(job.x.device)
