"""`explain`: report how a model is computed, and why."""

import copy
import html
import textwrap
from dataclasses import dataclass, field
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .approximations import Approximation, ranks_of
from .approximations.cache import OrderedData
from .approximations.seams import ApproximateCovariance
from .approximations.search import NeighborSearch, Weakness, choose_ordering
from .graph.conditioning import Graph
from .kernels import Covariance
from .kernels.coordinates import added_columns
from .laplace import LaplaceGP
from .laplace.latent import distinct_points
from .laplace.solvers import SolverChoice
from .neighbors.index import describe_search
from .operators.factors import uses_pair_table
from .operators.kriging import can_share
from .training.objectives import direct_algebra

# A choice, and the sentences that give its reason.
Choice = tuple[Any, str]

_NEIGHBOR_REASONS = {
    Weakness.NONE: "The most correlated rows are taken, as no check found fault with them.",
    Weakness.REDUNDANT: "On a sample, the most correlated rows carried much the same information.",
    Weakness.FEW_LAGS: "On a sample, the most correlated rows lay at too few lags to show the decay in time.",
}


@dataclass(frozen=True, repr=False)
class Explanation:
    """How a model is computed. Print it to see each choice with its reason.

    An attribute that does not apply to the model is None.

    Attributes:
        approximation: ``"vecchia"``, ``"fitc"``, ``"vif"`` or ``"none"``.
        rows: The number of rows. For an approximated `LaplaceGP`, the number of distinct points.
        ordering: The order of conditioning, with ``"auto"`` resolved.
        neighbors: How the neighbours are chosen, with ``"auto"`` resolved.
        search: ``"exact"`` or ``"approximate"``.
        evaluation: ``"compiled formula"``, ``"pair table"``, ``"inducing points"`` or ``"dense"``.
        shared: Whether rows with equal blocks share one factorisation.
        blocks: The number of blocks that are factored.
        solver: For a `LaplaceGP`, ``"direct"``, ``"iterative"``, ``"diagonal"`` or ``"dense"``.
        reasons: The reason for each choice, by the name of its attribute.
    """

    approximation: str
    rows: int
    ordering: str | None = None
    neighbors: str | None = None
    search: str | None = None
    evaluation: str | None = None
    shared: bool | None = None
    blocks: int | None = None
    solver: str | None = None
    reasons: dict[str, str] = field(default_factory=dict)

    def _lines(self) -> list[tuple[str, str, str]]:
        values = {**vars(self), "shared": "yes" if self.shared else "no"}
        return [(name, values[name], reason) for name, reason in self.reasons.items()]

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(reason, 110, initial_indent=f"{name:<15}{value:<18}", subsequent_indent=" " * 33)
            for name, value, reason in self._lines()
        )

    def _repr_html_(self) -> str:
        cells = (
            [f'<td style="text-align: left">{html.escape(t)}</td>' for t in line] for line in self._lines()
        )
        return f"<table>{''.join('<tr>' + ''.join(row) + '</tr>' for row in cells)}</table>"


def explain(model: gpytorch.Module) -> Explanation:
    """Report how a model's likelihood is computed at its present parameters, and why.

    The work is done on a copy, so the model does not change. It costs one neighbour search. The neighbours
    depend on the parameters, so the answer may differ after `fit`. Of a batch, the first entry is described.
    A distributed model must be explained on all ranks at once, and each counts its own rows and blocks.

    Args:
        model: An ``ExactGP`` or a `LaplaceGP` with its training data, with or without an approximation.

    Returns:
        An `Explanation`, which prints as a table of the choices and their reasons.

    Raises:
        TypeError: If the model is neither an ``ExactGP`` nor a `LaplaceGP`.
        ValueError: If it has no training inputs.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_st as gst
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gst.VecchiaKernel(gst.GneitingKernel(), num_neighbors=5)
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> x = torch.cartesian_prod(torch.linspace(0, 1, 6), torch.arange(20.0))  # place, time
        >>> explanation = gst.explain(Model(x, torch.zeros(120)))
        >>> explanation.ordering, explanation.evaluation, explanation.shared
        ('time', 'compiled formula', True)
    """
    if not isinstance(model, gpytorch.models.ExactGP):
        raise TypeError(
            f"explain needs a gpytorch.models.ExactGP or a LaplaceGP, got {type(model).__name__}."
        )
    if model.train_inputs is None:
        raise ValueError("The model has no training inputs. Give it some with set_train_data.")
    device = model.train_inputs[0].device
    # Gradients are on, as in training, because what needs one decides whether blocks can be shared.
    with (
        torch.random.fork_rng([device] if device.type == "cuda" else []),
        torch.inference_mode(False),
        torch.enable_grad(),
        direct_algebra(),
    ):
        rows, blocks, choices = _choices(_copy_of(model).train())
    return Explanation(
        rows=rows,
        blocks=blocks,
        reasons={name: reason for name, (_, reason) in choices.items()},
        **{name: value for name, (value, _) in choices.items()},
    )


def _copy_of(model: Any) -> Any:
    """Return a copy that shares the data, the ranks and any tensors with a graph, which cannot be copied."""
    held = [
        value for module in model.modules() for value in (*vars(module).values(), *module._buffers.values())
    ]
    held += [item for value in held if isinstance(value, dict) for item in value.values()]
    kept: list[Any] = [value for value in held if isinstance(value, Tensor) and not value.is_leaf]
    kept += [*model.train_inputs, model.train_targets, ranks_of(model)]
    return copy.deepcopy(model, {id(model.prediction_strategy): None, **{id(value): value for value in kept}})


def _choices(model: Any) -> tuple[int, int | None, dict[str, Choice]]:
    """Return the numbers of rows and of blocks, and the choices by name."""
    laplace, prior = isinstance(model, LaplaceGP), model(*model.train_inputs)
    lazy = (prior if laplace else model.likelihood(prior, *model.train_inputs)).lazy_covariance_matrix
    if not isinstance(lazy, ApproximateCovariance):
        rows = lazy.size(-1)
        dense: dict[str, Choice] = {
            "approximation": ("none", "The kernel has no wrapper. For large data, wrap it in VecchiaKernel."),
            "evaluation": ("dense", f"GPyTorch evaluates the covariance of all {rows:,} rows."),
        }
        if laplace:
            dense["solver"] = "dense", "Each Newton step factors a dense matrix."
        return rows, None, dense

    kernel, index = lazy.kernel, (0,) * len(lazy.batch_shape)
    covariance, x, noise = kernel.select_entry(
        lazy.x1, lazy.x1.new_zeros(1) if lazy.noise is None else lazy.noise, index
    )
    if laplace:
        firsts = distinct_points(x, None if lazy.noise is None else noise, covariance, model.memory(index))[1]
        x, noise = x[firsts], noise[firsts] if len(noise) > 1 else noise
    choices = {"approximation": _approximation(kernel, len(x))}
    if kernel.rank and not kernel.num_neighbors:
        choices["evaluation"] = "inducing points", "Each row is paired only with them and with itself."
        if laplace:
            choices["solver"] = "diagonal", "Given the inducing points, the rows are independent."
        return len(x), None, choices

    data = kernel.ordered_data(covariance, x, noise, index)
    graph = data.conditioning.spans(covariance, kernel.rank, data.moved)[0] if kernel.rank else data.graph()
    ordering = _ordering(kernel, covariance, x, noise)
    neighbors = _neighbors(kernel, covariance, data)
    choices |= {
        "ordering": ordering,
        "neighbors": neighbors,
        "search": _search(kernel, covariance, data, neighbors[0]),
        "evaluation": _evaluation(covariance, graph, data.x),
        "shared": _sharing(kernel, covariance, data, graph, ordering[0]),
    }
    if laplace:
        choices["solver"] = _solver(model, graph, index)
    return len(x), len(graph.block_rows), choices


def _approximation(kernel: Approximation, rows: int) -> Choice:
    neighbors, inducing = f"{kernel.num_neighbors} neighbours", f"{kernel.rank:,} inducing points"
    if not kernel.rank:
        return "vecchia", f"Each of {rows:,} rows is conditioned on up to {neighbors}."
    if not kernel.num_neighbors:
        return "fitc", f"Each of {rows:,} rows is conditioned on {inducing}."
    return "vif", f"Each of {rows:,} rows is conditioned on {inducing} and up to {neighbors}."


def _ordering(kernel: Approximation, covariance: Covariance, x: Tensor, noise: Tensor) -> Choice:
    if kernel.ordering != "auto":
        return kernel.ordering, "The wrapper's option asks for it."
    if kernel.ranks.size > 1:
        return "time", "Each rank holds a span of time."
    if not (kernel.num_neighbors or kernel.num_prediction_neighbors):
        return "time", "Without neighbours the order does not matter."
    ordering = choose_ordering(kernel.base_kernel, covariance, x, noise)
    column = covariance.time_column - added_columns(kernel.base_kernel)
    if ordering == "time" and covariance.gneiting_columns:
        return ordering, f"The kernel holds a Gneiting kernel, whose time is column {column}."
    return ordering, {
        "time": f"The rows are a station network: places repeat on a grid of times in column {column}.",
        "maxmin": "The rows are not taken for a station network, and in few columns this order is accurate.",
        "random": "The rows are not taken for a station network, and in many columns maxmin gains nothing.",
    }[ordering]


def _neighbors(kernel: Approximation, covariance: Covariance, data: OrderedData) -> Choice:
    if kernel.neighbors != "auto":
        return kernel.neighbors, "The wrapper's option asks for it."
    with torch.no_grad():
        weakness = NeighborSearch(kernel, covariance, data.cache, data.noise).weakness
    return "correlation" if weakness is Weakness.NONE else "conditional", _NEIGHBOR_REASONS[weakness]


def _search(kernel: Any, covariance: Covariance, data: OrderedData, neighbors: str) -> Choice:
    if neighbors == "euclidean":
        return "exact", "The nearest rows are found without the kernel."
    if neighbors == "conditional":
        return (
            "approximate",
            "From a pool of candidates, the one that most lowers the variance is taken in turn.",
        )
    if kernel.rank and kernel.residual_search != "pool":
        return "exact", "All rows are ranked by their residual correlation, in nearly quadratic time."
    if kernel.rank:
        return "approximate", "A pool of the most correlated rows is ranked by the residual correlation."
    if NeighborSearch(kernel, covariance, data.cache, data.noise).metric == "correlation":
        return "exact", 'The option neighbors="correlation" gets the exact search where that is affordable.'
    exact, reason = describe_search(covariance, len(data.x), data.x.device)
    return "exact" if exact else "approximate", reason


def _evaluation(covariance: Covariance, graph: Graph, x: Tensor) -> Choice:
    if not uses_pair_table(covariance, graph, x):
        return "compiled formula", "The kernel is a sum of Gneiting, Matérn, RBF and constant kernels."
    if covariance.terms is None:
        cause = "The kernel has no compiled formula"
    elif x.device.type != "cpu":
        cause = "The compiled formula runs only on the CPU"
    else:
        cause = "Off a grid of times, the compiled formula would take powers of every lag"
    return "pair table", f"{cause}, so the kernel is evaluated once for each distinct pair of rows."


def _sharing(
    kernel: Approximation, covariance: Covariance, data: OrderedData, graph: Graph, ordering: str
) -> Choice:
    blocks, rows = len(graph.block_rows), len(graph.neighbors)
    obstacles = " ".join(_obstacles(kernel, covariance, data, ordering))
    if blocks < rows:
        return True, f"The {rows:,} rows have {blocks:,} distinct blocks. {obstacles}".strip()
    return False, obstacles or "No row's neighbours repeat another's at a later time."


def _obstacles(kernel: Approximation, covariance: Covariance, data: OrderedData, ordering: str) -> list[str]:
    """Return what keeps blocks from repeating, each with its remedy if it has one."""
    found, layout = [], data.conditioning.layout
    if kernel.rank:
        found.append("In VIF the inducing points make every block different. VecchiaKernel can share blocks.")
    if not covariance.stationary_in_time:
        column = max(covariance.time_column - added_columns(kernel.base_kernel), 0)
        names = ", ".join(dict.fromkeys(type(part).__name__ for part in covariance.nonstationary))
        found.append(
            f"The time, column {column}, is read by a kernel that is not known to be "
            f"stationary in it: {names}. Leave that column out of its active_dims, or move a trend into the "
            "mean. If it depends on time only through the lag, give its class stationary_in_time = True."
        )
    if layout is not None and 2 * len(layout.coordinates) > len(layout.points):
        found.append("Most places occur only once. Every column but time counts as part of the place.")
    elif layout is not None and not layout.time_step:
        found.append("The times lie on no regular grid. Round them to one, such as whole days, if you can.")
    elif ordering != "time":
        found.append(f'In the ordering "{ordering}" neighbours rarely repeat. Use ordering="time".')
    if data.x.requires_grad:
        found.append("The inputs need gradients, as learned features do. Freeze what computes them.")
    elif not can_share(data.x, data.noise):
        found.append(
            "Each row has a noise of its own that needs a gradient. Fix it, or learn one for all rows."
        )
    elif len(data.noise) > 1 and 2 * len(data.noise.unique()) > len(data.noise):
        found.append("The noise differs from row to row. Round it to a few levels, if you can.")
    return found


def _solver(model: LaplaceGP, graph: Graph, index: tuple[int, ...]) -> Choice:
    options = model.options
    if not graph.neighbors.size(1):
        return "diagonal", "Without neighbours the rows are independent."
    asked = "The model's option asks for it." if options.solver != "auto" else None
    if SolverChoice(graph, options, model.memory(index).cache).edges is not None:
        return "direct", asked or "The posterior precision is cheap to factor, so the objective is exact."
    return "iterative", (
        f"{asked or 'The posterior precision is too costly to factor.'} Conjugate gradients use the "
        f"preconditioner {options.preconditioner}, and {options.probes_for(graph.points)} probes estimate "
        "the determinant."
    )
