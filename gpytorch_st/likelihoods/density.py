"""The log density and the valid targets of any likelihood."""

from gpytorch.likelihoods import BernoulliLikelihood, Likelihood
from torch import Tensor

from .bernoulli import BernoulliLogitLikelihood, signed
from .censored import CensoredRows
from .poisson import PoissonLikelihood, poisson_log_prob
from .special import log_ndtr, log_sigmoid
from .support import check_amounts, check_binary, check_counts, check_finite
from .zcptn import ZCPTNLikelihood


def behaves_as(likelihood: Likelihood, family: type[Likelihood]) -> bool:
    """Whether the formulas of ``family`` apply: a subclass with its own ``forward`` is another model."""
    return type(likelihood).forward is family.forward


def log_density(likelihood: Likelihood, f: Tensor, y: Tensor) -> Tensor:
    """log p(y_i | f_i), shaped like ``f``. The targets are not checked: see `check_targets`.

    For this package's likelihoods and GPyTorch's probit, the value and three derivatives by autograd keep
    their relative accuracy far into both tails.
    """
    if behaves_as(likelihood, ZCPTNLikelihood):
        return likelihood._log_density(f, y)
    if behaves_as(likelihood, BernoulliLikelihood):
        return log_ndtr(signed(f, y))
    if behaves_as(likelihood, BernoulliLogitLikelihood):
        return log_sigmoid(signed(f, y))
    if behaves_as(likelihood, PoissonLikelihood):
        return poisson_log_prob(f, y)
    return likelihood.forward(f).log_prob(y.to(f.dtype))


def closed_form(likelihood: Likelihood, y: Tensor) -> CensoredRows | None:
    """`log_density` of ``[n]`` targets with two derivatives in ``f``, where that is faster than autograd."""
    if not behaves_as(likelihood, ZCPTNLikelihood) or likelihood.batch_shape:
        return None
    scale, power = likelihood._like(y)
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
