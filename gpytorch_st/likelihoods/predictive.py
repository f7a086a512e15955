"""The predictive distribution under any likelihood, whether or not it has a ``marginal`` of its own."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Distribution

from .arguments import Arguments, call, like, row_dims
from .base import extended
from .mixture import Family, LatentMixture


@dataclass(frozen=True)
class _Forward(Family):
    """The family that a likelihood's ``forward`` defines. Its parameters are the arguments for each row."""

    likelihood: Likelihood
    fixed: Arguments
    by_row: Arguments

    def given(self, f: Tensor) -> Distribution:
        likelihood: Any = self.likelihood
        if any(parameter.device != f.device for parameter in likelihood.parameters()):
            likelihood = copy.deepcopy(likelihood).to(f.device)
        return call(likelihood.forward, f, arguments={**like(f, self.fixed), **self.by_row})

    @property
    def tensors(self) -> list[Tensor]:
        return list(self.by_row.values())

    def with_tensors(self, tensors: Sequence[Tensor]) -> Self:
        return replace(self, by_row=dict(zip(self.by_row, tensors, strict=True)))


@torch.no_grad()
def predictive(likelihood: Likelihood, latent: MultivariateNormal, arguments: Arguments) -> Distribution:
    """Return each row's distribution with ``f`` integrated out, where GPyTorch would return ten draws."""
    likelihood, mean = extended(likelihood), latent.mean
    arguments = like(mean, arguments)
    if type(likelihood).marginal.__module__ != Likelihood.marginal.__module__:
        return call(likelihood.marginal, latent, arguments=arguments)
    by_row = {key: value for key, value in arguments.items() if row_dims(value, mean.size(-1)) == 1}
    fixed = {key: value for key, value in arguments.items() if key not in by_row}
    return LatentMixture(_Forward(copy.deepcopy(likelihood), fixed, by_row), mean, latent.stddev)
