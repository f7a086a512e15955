"""What this package's likelihoods have in common."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from torch import Tensor

from .arguments import bind, row_dims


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
