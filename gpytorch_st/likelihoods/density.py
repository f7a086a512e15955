"""The log density and the valid targets of any likelihood."""

from gpytorch.likelihoods import BernoulliLikelihood, Likelihood
from torch import Tensor

from .bernoulli import BernoulliLogitLikelihood, signed
from .censored import CensoredRows
from .checks import Arguments, bind, call, check_amounts, check_binary, check_counts, check_finite, like
from .poisson import PoissonLikelihood, PoissonRows, log_rate, poisson_log_prob
from .special import log_ndtr, log_sigmoid
from .zcptn import ZCPTNLikelihood


def behaves_as(likelihood: Likelihood, family: type[Likelihood]) -> bool:
    """Whether the formulas of ``family`` apply: a subclass with its own ``forward`` is another model."""
    return type(likelihood).forward is family.forward


def log_density(likelihood: Likelihood, f: Tensor, y: Tensor, arguments: Arguments | None = None) -> Tensor:
    """log p(y_i | f_i), shaped like ``f``. The targets are not checked: see `check_targets`.

    ``arguments`` holds the likelihood's further arguments by name, such as an exposure.

    For this package's likelihoods and GPyTorch's probit, the value and three derivatives by autograd keep
    their relative accuracy far into both tails.
    """
    arguments = like(f, bind(likelihood, (), arguments)) if arguments else {}
    if behaves_as(likelihood, ZCPTNLikelihood):
        return likelihood._log_density(f, y)
    if behaves_as(likelihood, BernoulliLikelihood):
        return log_ndtr(signed(f, y))
    if behaves_as(likelihood, BernoulliLogitLikelihood):
        return log_sigmoid(signed(f, y))
    if behaves_as(likelihood, PoissonLikelihood):
        return poisson_log_prob(log_rate(f, **arguments), y)
    return call(likelihood.forward, f, arguments=arguments).log_prob(y.to(f.dtype))


def checked_log_density(likelihood: Likelihood, f: Tensor, y: Tensor, arguments: Arguments) -> Tensor:
    """`log_density`, with an explanation if what the likelihood takes for each row does not fit the rows."""
    try:
        terms = log_density(likelihood, f, y, arguments)
    except (RuntimeError, TypeError) as error:
        if not any(sign in str(error) for sign in ("must match the size", "missing ")):
            raise
        raise ValueError(_misfit(likelihood, f, str(error))) from error
    # A column of values broadcasts to n x n. A batch of parameters may add other leading axes.
    n = f.size(-1)
    if terms.shape[-1:] != (n,) or (n > 1 and terms.dim() > f.dim() and terms.size(-2) == n):
        raise ValueError(_misfit(likelihood, f, f"its log density has shape {list(terms.shape)}"))
    return terms


def _misfit(likelihood: Likelihood, f: Tensor, cause: str) -> str:
    return (
        f"The arguments of the likelihood {type(likelihood).__name__} do not fit the {f.size(-1)} training "
        f"rows ({cause}). Give the model one value for each row in likelihood_arguments, as [n] and not "
        "[n, 1], and new values when the rows change."
    )


def closed_form(
    likelihood: Likelihood, y: Tensor, arguments: Arguments | None = None
) -> CensoredRows | PoissonRows | None:
    """`log_density` of ``[n]`` targets with two derivatives in ``f``, where that is faster than autograd."""
    if behaves_as(likelihood, PoissonLikelihood):
        return PoissonRows(y, **bind(likelihood, (), arguments or {}))
    if arguments or not behaves_as(likelihood, ZCPTNLikelihood):
        return None
    scale, power = likelihood._like(y)
    if scale.dim() or power.dim():
        return None
    return CensoredRows(scale.detach(), power.detach(), y)


def check_targets(likelihood: Likelihood, y: Tensor) -> None:
    """Raise a ``ValueError`` that names the cause if ``likelihood`` cannot have produced ``y``."""
    if behaves_as(likelihood, ZCPTNLikelihood):
        check_amounts(y)
    elif behaves_as(likelihood, BernoulliLikelihood):
        check_binary(y, signed=True)
    elif behaves_as(likelihood, BernoulliLogitLikelihood):
        check_binary(y)
    elif behaves_as(likelihood, PoissonLikelihood):
        check_counts(y)
    else:
        check_finite(y)
