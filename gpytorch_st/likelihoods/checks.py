"""The values that each kind of target may take.

What a likelihood takes besides the latent values, such as each row's exposure.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

from gpytorch.likelihoods import _GaussianLikelihoodBase
from torch import Tensor


def _refuse(y: Tensor, bad: Tensor, requirement: str, remedy: str) -> None:
    if bad.any():
        count, first = int(bad.sum()), int(bad.reshape(-1).nonzero()[0])
        raise ValueError(
            f"{requirement}, but {count} of {y.numel()} {'is' if count == 1 else 'are'} not "
            f"(the first is {y.reshape(-1)[first].item():g}, at position {first}). {remedy}"
        )


def check_finite(y: Tensor) -> None:
    _refuse(y, ~y.isfinite(), "Targets must be finite", "Drop the rows with NaN or infinite values.")


def check_amounts(y: Tensor) -> None:
    check_finite(y)
    remedy = (
        "Negative values such as -9999 usually mark missing data: drop those rows. Do not centre amounts."
    )
    _refuse(y, y < 0, "Amounts of rain must be zero or positive", remedy)


def check_binary(y: Tensor, signed: bool = False) -> None:
    """With ``signed``, the labels -1 and 1 will do as well."""
    check_finite(y)
    if not (signed and ((y == 1) | (y == -1)).all()):
        requirement = "Binary targets must be 0 or 1" + (" (or all -1 or 1)" if signed else "")
        _refuse(y, (y != 0) & (y != 1), requirement, "Drop missing values and recode the rest, as in y > 0.")


def check_exposure(exposure: Tensor) -> None:
    bad = ~(exposure.isfinite() & (exposure > 0))
    _refuse(exposure, bad, "Exposures must be positive and finite", "Drop the rows without an exposure.")


def check_counts(y: Tensor) -> None:
    check_finite(y)
    remedy = "Drop missing values such as -9999. For continuous amounts use ZCPTNLikelihood."
    bad = (y < 0) | (y != y.floor()) if y.is_floating_point() else y < 0
    _refuse(y, bad, "Counts must be whole numbers, zero or positive", remedy)


# Values by name. The keys are positions for those that a `forward(f, *args)` takes without a name.
Arguments = Mapping[Any, Any]


def is_stock(likelihood: Any) -> bool:
    """Whether ``forward`` is GPyTorch's or this package's, and so reads only the arguments known here."""
    return type(likelihood).forward.__module__.partition(".")[0] in ("gpytorch", "gpytorch_st")


@cache
def parameter_names(function: Callable[..., Any]) -> tuple[tuple[str, ...], tuple[str, ...], bool, bool]:
    """A method's positional and keyword-only names, and whether it takes ``*args`` and ``**kwargs``."""
    spec = inspect.getfullargspec(inspect.unwrap(function))
    return tuple(spec.args[1:]), tuple(spec.kwonlyargs), spec.varargs is not None, spec.varkw is not None


def _accepted(likelihood: Any) -> tuple[tuple[str, ...], tuple[str, ...], bool, bool]:
    """`parameter_names` of what the likelihood reads after the latent values."""
    if is_stock(likelihood):
        noise = ("noise",) if isinstance(likelihood, _GaussianLikelihoodBase) else ()
        return getattr(likelihood, "argument_names", ()), noise, False, False
    names, *rest = parameter_names(type(likelihood).forward)
    return names[1:], *rest  # type: ignore[return-value]


def names_of(likelihood: Any) -> tuple[str, ...]:
    """The names of a likelihood's arguments."""
    positional, keywords, *_ = _accepted(likelihood)
    return positional + keywords


def bind(likelihood: Any, args: Sequence[Any], kwargs: Arguments, skip: Sequence[str] = ()) -> dict[Any, Any]:
    """Name the positional arguments, passing over ``skip``, and refuse those that would not be read."""
    positional, keywords, any_args, any_kwargs = _accepted(likelihood)
    names = [name for name in positional if name not in skip]
    named = dict(enumerate(args) if len(args) > len(names) else zip(names, args, strict=False))
    for key in (*named, *kwargs):
        if not (any_args if isinstance(key, int) else any_kwargs or key in positional + keywords):
            what = f"{len(args)} further argument(s)" if isinstance(key, int) else f"the argument {key!r}"
            raise TypeError(
                f"The likelihood {type(likelihood).__name__} would ignore {what}. It takes "
                f"{', '.join(positional + keywords) or 'none'}. For others, write a likelihood whose forward "
                "names them."
            )
        if key in named and key in kwargs:
            raise TypeError(f"The likelihood's argument {key!r} was given both by position and by name.")
    return {**named, **kwargs}


def call(method: Callable[..., Any], *first: Any, arguments: Arguments) -> Any:
    """``method(*first, ...)`` with the arguments."""
    unnamed = (value for key, value in arguments.items() if isinstance(key, int))
    return method(*first, *unnamed, **{key: v for key, v in arguments.items() if isinstance(key, str)})


def map_tensors(function: Callable[[Tensor], Tensor], arguments: Arguments) -> dict[Any, Any]:
    """Apply a function to the arguments that are tensors."""
    return {key: function(v) if isinstance(v, Tensor) else v for key, v in arguments.items()}


def like(f: Tensor, arguments: Arguments) -> dict[Any, Any]:
    """The arguments on the device of ``f`` and, unless they are integers, in its dtype."""
    return map_tensors(lambda v: v.to(f) if v.is_floating_point() else v.to(f.device), arguments)


def row_dims(value: Any, n: int) -> int:
    """1 for a ``[..., n]`` tensor, 2 for ``[..., n, k]``, and 0 for what has no rows."""
    shape = value.shape if isinstance(value, Tensor) else ()
    return 1 if shape[-1:] == (n,) else 2 if shape[-2:-1] == (n,) else 0


def batch_dims(value: Tensor, n: int) -> int:
    """The number of an argument's leading axes that are a batch. ``[..., 1]`` has one value for all."""
    dims = row_dims(value, n) or int(value.shape[-1:] == (1,))
    return value.dim() - dims if dims else 0
