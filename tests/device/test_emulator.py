"""The emulator refuses what CUDA refuses, allows what it allows, and counts correctly."""

import pytest
import torch

from tests.device.emulator import emulate

REFUSED = {
    "sum": (lambda d, h: d + h, "same device"),
    "product": (lambda d, h: h @ d, "same device"),
    "concatenation": (lambda d, h: torch.cat([d, h]), "same device"),
    "stacked scalars": (lambda d, h: torch.stack([d[0], h[0]]), "same device"),
    "written scalar": (lambda d, h: h[0].add_(d[0]), "same device"),
    "device indices": (lambda d, h: h[d.long()], "same device"),
    "index_select": (lambda d, h: d.index_select(0, h.long()), "same device"),
    "numpy": (lambda d, h: d.numpy(), "NumPy"),
    "generator": (lambda d, h: torch.randn(2, device=d.device, generator=torch.Generator()), "generator"),
    "integer product": (lambda d, h: d.long() @ d.long(), "integers"),
}
# An operation on three numbers, with its launches, synchronisations, uploads and elements.
COSTS = {
    "arithmetic": (lambda d, h: d * d + h[0], (2, 0, 0, 6)),
    "views": (lambda d, h: d[1:, None].T, (0, 0, 0, 0)),
    "item": (lambda d, h: d.sum().item(), (1, 1, 0, 1)),
    "download": (lambda d, h: d.cpu(), (0, 1, 0, 0)),
    "upload": (lambda d, h: h.to(d.device), (1, 0, 1, 3)),
    "constructor": (lambda d, h: torch.tensor([1.0, 2.0], device=d.device), (1, 0, 1, 2)),
    "mask": (lambda d, h: d[d > 0], (2, 1, 0, 5)),
    "host indices": (lambda d, h: d[h.long()], (1, 0, 0, 3)),
    "host alone": (lambda d, h: (h * h).sum().item(), (0, 0, 0, 0)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name):
    operation, message = REFUSED[name]
    with emulate() as (device, _), pytest.raises((RuntimeError, TypeError), match=message):
        operation(torch.arange(3.0).to(device), torch.arange(3.0))


@pytest.mark.parametrize("name", COSTS)
def test_costs(name):
    operation, expected = COSTS[name]
    with emulate() as (device, counts):
        there = torch.arange(3.0).to(device)
        counts.clear()
        operation(there, torch.arange(3.0))
    assert tuple(counts[key] for key in ("launches", "syncs", "uploads", "elements")) == expected


def test_views_share_memory_and_gradients_stay_on_the_device():
    with emulate() as (device, _):
        x = torch.zeros(3, device=device)
        x[1:].add_(2)
        x.requires_grad_().square().sum().backward()
        assert x.grad.device == device
        assert x.grad.tolist() == [0, 4, 4]
