"""What a fit returns."""

from dataclasses import dataclass, field

import gpytorch
import torch
from torch import Tensor

from .schedule import Iteration
from .uncertainty import MOST_PARAMETERS, Estimates, Interval, public_name

_SHOWN_VALUES = 6


@dataclass(frozen=True)
class FitResult:
    """The outcome of `fit`.

    Attributes:
        converged: Whether the parameters are an optimum, to the tolerance, for the final neighbours.
        message: Why the fit stopped.
        history: The start and every iteration.
        parameters: The fitted values, with constraints applied, by name.
        frozen: The names of the parameters that were not trained.
        evaluations: Evaluations of the objective and its gradient.
        seconds: The wall-clock time of the fit.
    """

    converged: bool
    message: str
    history: list[Iteration] = field(repr=False)
    parameters: dict[str, Tensor] = field(repr=False)
    frozen: frozenset[str] = field(repr=False)
    evaluations: int
    seconds: float
    _estimates: Estimates = field(repr=False, compare=False)

    @property
    def objective(self) -> float:
        """The final objective per row."""
        return self.history[-1].objective

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return self.history[-1].iteration

    def intervals(self, level: float = 0.95) -> dict[str, Interval]:
        """The ``standard_error``, ``lower`` and ``upper`` of each trained parameter, for the objective used.

        The first call takes one evaluation of the objective for each parameter, on a copy of the model.
        """
        return self._estimates.intervals(level)

    def summary(self, intervals: bool = True) -> str:
        """The outcome and the fitted values, with standard errors and 95% intervals, for printing."""
        lines = [
            self.message,
            f"Objective {self.objective:.6f} per row after {self.iterations} iterations "
            f"({self.evaluations} evaluations, {self.seconds:.1f} s).",
        ]
        if intervals and not self._estimates.at_hand:
            intervals = False
            lines.append("For standard errors, first call intervals() on every rank.")
        spreads = self.intervals() if intervals and self._estimates.count <= MOST_PARAMETERS else {}
        if intervals and not spreads and self._estimates.count:
            lines.append(f"Standard errors are left out for more than {MOST_PARAMETERS} trainable values.")
        table = [("", "estimate", "std. error", "95% interval")] if spreads else []
        for name, value in self.parameters.items():
            if name not in spreads:
                shown = " ".join(f"{number:.6g}" for number in value.flatten()[:_SHOWN_VALUES].tolist())
                more = f" ... ({value.numel()} values)" if value.numel() > _SHOWN_VALUES else ""
                table.append((name, f"{shown}{more}{'  (frozen)' if name in self.frozen else ''}", "", ""))
                continue
            columns = (column.flatten().tolist() for column in (value, *spreads[name]))
            for i, (number, error, lower, upper) in enumerate(zip(*columns, strict=True)):
                label = f"{name}[{i}]" if value.numel() > 1 else name
                table.append((label, f"{number:.6g}", f"{error:.3g}", f"{lower:.4g} to {upper:.4g}"))
        width = max((len(row[0]) for row in table), default=0)
        return "\n".join(lines + [f"  {a:<{width}}  {b:<12}  {c:<10}  {d}".rstrip() for a, b, c, d in table])


def fitted_values(model: gpytorch.Module) -> tuple[dict[str, Tensor], frozenset[str]]:
    """A copy of each parameter's constrained value, and the names of the frozen ones."""
    values, frozen = {}, set()
    with torch.no_grad():
        for raw_name, raw, constraint in model.named_parameters_and_constraints():
            name = public_name(raw_name)
            values[name] = (raw if constraint is None else constraint.transform(raw)).clone()
            if not raw.requires_grad:
                frozen.add(name)
    return values, frozenset(frozen)
