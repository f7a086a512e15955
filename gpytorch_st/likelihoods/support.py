"""The values that each kind of target may take."""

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
