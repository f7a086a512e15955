"""Prediction error with fitted parameters."""

from collections.abc import Iterator

from .. import data, ours
from ..figures import Figure
from ..isolation import Bench
from ..registry import case

# By set: the RMSE of correlation-based Vecchia in Gyger, Furrer and Sigrist, and the excess allowed.
_PAPER = {
    1: (0.701579, 0.005),
    2: (0.227249, 0.005),
    4: (0.615680, 0.005),
    6: (0.046239, 0.005),
    7: (0.904621, 0.005),
    9: (0.913874, 0.03),
}


@case
def competition(bench: Bench) -> Iterator[Figure]:
    """Test RMSE on six competition sets, against the paper's correlation-based Vecchia."""
    for number, (paper, excess) in _PAPER.items():
        train, test = data.competition(number), data.competition(number, "test")
        if bench.quick:
            train, test = train.first_days(3), test.head(100)
        outcome = bench.value(ours.fit, train, test=test)
        note = "" if outcome["converged"] else ", not converged"
        label = f"RMSE over the paper's ({outcome['rmse']:.6f}, {paper:.6f}): {train}{note}"
        yield Figure(label, outcome["rmse"] / paper - 1, "{:+.2%}", at_most=excess)
