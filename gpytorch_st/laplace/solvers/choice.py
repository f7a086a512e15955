"""The choice of a solver for a posterior precision."""

from ...graph.conditioning import Graph
from .banded import BandedSolver, block_edges, operations
from .base import DiagonalSolver, Precision, Solver
from .iterative import IterativeSolver, SolverCache, SolverOptions

# Operations up to which a factorisation costs no more than the iterations and the steps that their inexact
# gradients add to a fit. Incomplete Cholesky needs so few iterations that a narrow band alone does not win.
_AFFORDABLE = 4e9
_MOST_ENTRIES = 2**30


class SolverChoice:
    """The solver for every precision on one graph."""

    def __init__(self, graph: Graph, options: SolverOptions, recent: SolverCache) -> None:
        self.options, self.recent, self.edges = options, recent, None
        if options.solver != "iterative" and graph.neighbors.size(1):
            if recent.band is None or recent.band[0] is not graph.neighbors:
                recent.band = graph.neighbors, block_edges(graph)
            edges = recent.band[1]
            entries = 2 * sum((stop - start) ** 2 for start, stop in zip(edges, edges[1:], strict=False))
            if options.solver == "direct" and entries > _MOST_ENTRIES:
                raise ValueError(
                    f"A direct factorisation would take {8e-9 * entries:,.0f} GB, as neighbours lie far "
                    'apart in the ordering. Use solver="auto".'
                )
            if options.solver == "direct" or operations(edges) <= _AFFORDABLE:
                self.edges = edges

    def __call__(self, precision: Precision) -> Solver:
        if not precision.graph.neighbors.size(1):
            return DiagonalSolver(precision)
        iterative = IterativeSolver(precision, self.options, self.recent)
        return iterative if self.edges is None else BandedSolver(precision, self.edges, iterative)
