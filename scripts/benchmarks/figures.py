"""A line of the table, and its verdict."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .isolation import Comparison, Run, WorkloadError

# How much slower, and how much less accurate, the working tree may be than another commit.
_SLOWER, _WORSE = 1.2, 0.001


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


def compared(comparison: Comparison, commit: str) -> Iterator[Figure]:
    """The ratio of the times, and both results. A single run's time is too noisy for a target."""
    label, ours, theirs, rounds = comparison
    if isinstance(theirs, WorkloadError):
        yield Figure(str(theirs), status="failed")
        return
    yield Figure(
        f"Time over that of {commit} ({theirs.seconds:.3g} s, {theirs.peak_gb:.2f} GB): {label}",
        ours.seconds / theirs.seconds,
        "{:.2f}×",
        at_most=_SLOWER if rounds > 1 else None,
        ours=replace(ours, value=None),
    )
    now, then = _results(ours), _results(theirs)
    for name in (name for name in now if name in then):
        both = f"{commit} ({now[name]:.8g}, {then[name]:.8g}): {label}"
        if name == "rmse":
            yield Figure(f"RMSE over that of {both}", now[name] / then[name] - 1, "{:+.3%}", at_most=_WORSE)
        else:
            yield Figure(f"{name.capitalize()} less that of {both}", now[name] - then[name], "{:+.3g}")


def _results(run: Run) -> dict[str, float]:
    if isinstance(run.value, dict):
        return {name: run.value[name] for name in ("objective", "rmse", "evaluations") if name in run.value}
    return {"result": run.value} if isinstance(run.value, float) else {}
