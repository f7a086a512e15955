"""Draws from a predictive distribution that keep the dependence between its rows."""

from collections.abc import Callable, Sequence
from typing import Self

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import Distribution


class JointSampling:
    """Adds `sample_joint` to a distribution whose other methods treat each row by itself."""

    _source: tuple[MultivariateNormal, Callable[[Tensor], Distribution]] | None = None

    def _drawn_from(self, latent: MultivariateNormal, conditional: Callable[[Tensor], Distribution]) -> Self:
        self._source = latent, conditional
        return self

    def sample_joint(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draw whole fields ``[*sample_shape, ..., n]``: f from its joint distribution, then y given f.

        Totals over places or days need this; ``sample`` draws the rows independently, at less cost.
        """
        if self._source is None:
            raise ValueError(
                "Joint draws need the latent covariance: use the result of likelihood(model(x))."
            )
        latent, conditional = self._source
        with torch.no_grad():
            # A batch of likelihoods may share one latent process.
            shared = len(conditional(latent.mean).batch_shape) - latent.mean.dim()
            f = latent.sample(torch.Size(sample_shape))
            return conditional(f.reshape(*sample_shape, *[1] * shared, *latent.mean.shape)).sample()
