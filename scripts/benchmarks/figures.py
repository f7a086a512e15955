"""A line of the table, and its verdict."""

from dataclasses import dataclass, replace

from .isolation import Run


@dataclass(frozen=True)
class Figure:
    """A measured value with its target, if it has one.

    Attributes:
        label: What was measured.
        value: The number that the target applies to.
        style: A format string for the value and its target.
        at_least: A target from below.
        at_most: A target from above.
        lower_bound: Whether the true value may be greater.
        ours: The run behind the value.
        peer: GPBoost's run.
        curve: For the scaling plot, the name of a curve and the number of rows.
        status: Why there is no value, if there is none.
    """

    label: str
    value: float | None = None
    style: str = "{:,.1f}×"
    at_least: float | None = None
    at_most: float | None = None
    lower_bound: bool = False
    ours: Run | None = None
    peer: Run | None = None
    curve: tuple[str, int] | None = None
    status: str = "unknown"

    @property
    def verdict(self) -> str:
        """`met`, `missed`, `unknown` where a bound does not decide, or nothing without a target."""
        if self.value is None:
            return self.status
        if self.at_least is None and self.at_most is None:
            return ""
        if self.at_most is not None and not self.value <= self.at_most:
            return "missed"
        if self.at_least is not None and not self.value >= self.at_least:
            return "unknown" if self.lower_bound else "missed"
        return "unknown" if self.lower_bound and self.at_most is not None else "met"

    def unjudged(self) -> "Figure":
        """The figure without its target, which holds at full size only."""
        return replace(self, at_least=None, at_most=None)


def speedup(label: str, ours: Run, peer: Run, at_least: float | None = None) -> Figure:
    """How many times faster we are."""
    ratio = peer.seconds / ours.seconds
    return Figure(
        label,
        ratio,
        "{:,.1f}×" if ratio >= 2 else "{:.2f}×",
        at_least=at_least,
        lower_bound=peer.stopped,
        ours=ours,
        peer=peer,
    )
