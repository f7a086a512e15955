"""One evaluation of the objective."""

from collections.abc import Iterator

from .. import data, ours, peer
from ..figures import Figure, speedup
from ..isolation import Bench
from ..registry import case


@case
def likelihood(bench: Bench) -> Iterator[Figure]:
    """Likelihood and gradient on set 4, against GPBoost's Euclidean likelihood alone."""
    rows = data.competition(4).first_days(5 if bench.quick else 100)
    yield speedup(
        f"Speed-up of likelihood and gradient over the likelihood alone: {rows}",
        bench.ours(ours.gradient, rows, parameters=data.D1),
        bench.peer(peer.likelihood, rows, parameters=data.D1, method="vecchia"),
        at_least=2,
    )
