"""What a fit returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor

_SHOWN_VALUES = 6


class Iteration(NamedTuple):
    """The state after an iteration. Iteration 0 is the start.

    Attributes:
        iteration: Steps taken so far.
        objective: The objective per row, which the fit maximises.
        gradient_norm: The largest slope that does not push against a bound.
        evaluations: Evaluations of the objective and its gradient so far.
        neighbors_updated: Whether the neighbours were searched again after this step.
    """

    iteration: int
    objective: float
    gradient_norm: float
    evaluations: int
    neighbors_updated: bool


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

    @property
    def objective(self) -> float:
        """The final objective per row."""
        return self.history[-1].objective

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return self.history[-1].iteration

    def summary(self) -> str:
        """A report of the outcome and the fitted values, for printing."""
        lines = [
            self.message,
            f"Objective {self.objective:.6f} per row after {self.iterations} iterations "
            f"({self.evaluations} evaluations, {self.seconds:.1f} s).",
        ]
        width = max(map(len, self.parameters), default=0)
        for name, value in self.parameters.items():
            shown = " ".join(f"{number:.6g}" for number in value.flatten()[:_SHOWN_VALUES].tolist())
            more = f" ... ({value.numel()} values)" if value.numel() > _SHOWN_VALUES else ""
            lines.append(f"  {name:<{width}}  {shown}{more}{'  (frozen)' if name in self.frozen else ''}")
        return "\n".join(lines)


def fitted_values(model: gpytorch.Module) -> tuple[dict[str, Tensor], frozenset[str]]:
    """A copy of each parameter's constrained value, and the names of the frozen ones."""
    values, frozen = {}, set()
    with torch.no_grad():
        for raw_name, raw, constraint in model.named_parameters_and_constraints():
            name = ".".join(part.removeprefix("raw_") for part in raw_name.split("."))
            values[name] = (raw if constraint is None else constraint.transform(raw)).clone()
            if not raw.requires_grad:
                frozen.add(name)
    return values, frozenset(frozen)
