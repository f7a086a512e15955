"""Draws from a predictive distribution that keep the dependence between its rows.

What this package's likelihoods have in common.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor
from torch.distributions import Distribution

from .checks import bind, row_dims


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


class LikelihoodWithMarginal(_OneDimensionalLikelihood):
    """A likelihood whose ``marginal`` is more accurate than GPyTorch's quadrature, and so gives the score.

    Attributes:
        argument_names: What its methods take after the latent process, by position or by name.
    """

    argument_names: tuple[str, ...] = ()

    def _arguments(self, f: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[Any, Any]:
        """A call's arguments by name. Others are refused, but for the inputs that GPyTorch's callers add."""

        def is_input(value: Any) -> bool:
            if isinstance(value, list | tuple):
                return all(isinstance(x, Tensor) for x in value)
            # A column could as well be an argument in the wrong shape.
            column = isinstance(value, Tensor) and value.shape[-1:] == (1,) and self.argument_names
            return f.dim() > 0 and row_dims(value, f.size(-1)) == 2 and not column

        return bind(self, [value for value in args if not is_input(value)], kwargs)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        return self.marginal(function_dist, *args, **kwargs).log_prob(observations)
