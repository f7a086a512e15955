"""The neighbour search: its arguments, and the choice of a backend."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._checks import as_floating, check_choice, check_count, check_inputs
from ..graph.layout import to_points
from ..kernels import Covariance, Terms
from .backends.cover_tree import cover_tree_pays, search_cover_tree
from .backends.keops import keops_serves, search_keops
from .backends.ranking import in_steps, ranking_terms
from .backends.scan import Similarity, kernel_similarity, search_torch
from .backends.task import Packed, Reference, SearchTask, search_compiled

# These need the kernel as a sum of terms.
_BY_BOUNDS = {"tree": search_compiled, "keops": search_keops}

BACKENDS = ("auto", *_BY_BOUNDS, "cover_tree", "torch")
METRICS = ("correlation", "euclidean")


def _choose(backend: str, terms: Terms | None, device: torch.device) -> str:
    if backend in _BY_BOUNDS and terms is None:
        raise ValueError(
            f"The {backend!r} backend serves sums of scaled Gneiting, Matérn, RBF and constant kernels. "
            'For this kernel use backend="torch" or "cover_tree", or Euclidean neighbours.'
        )
    if backend != "auto":
        return backend
    if terms is not None and device.type == "cpu":
        return "tree"
    return "keops" if terms is not None and device.type == "cuda" and keops_serves(device) else "torch"


def checked_queries(x: Tensor, queries: Tensor | None, limit: Tensor | None) -> tuple[Tensor, Tensor]:
    """The queries among the rows of ``x`` and their int64 limits, with the defaults filled in."""
    if queries is None:
        queries, default = x, torch.arange(len(x), device=x.device)
    else:
        check_inputs(queries, "queries")
        if queries.size(1) != x.size(1) or queries.device != x.device:
            raise ValueError(
                f"The queries must have the reference's {x.size(1)} columns and be on {x.device}, but "
                f"have {queries.size(1)} and are on {queries.device}."
            )
        default = torch.full((len(queries),), len(x), device=x.device)
    if limit is None:
        return queries, default
    if not isinstance(limit, Tensor) or limit.shape != default.shape or limit.is_floating_point():
        raise ValueError(f"limit must be an integer tensor of shape [{len(queries)}]: one entry a query.")
    return queries, limit.to(default).clamp(0, len(x)).contiguous()


def padded(found: Tensor, k: int) -> Tensor:
    """Lists of rows, filled up to ``[q, k]`` with -1."""
    return found if found.size(1) == k else torch.nn.functional.pad(found, (0, k - found.size(1)), value=-1)


def search_by_scores(job: SearchTask, similarity: Similarity, backend: str) -> Tensor:
    """Search with ``"cover_tree"`` or ``"torch"``, or for ``"auto"`` with the one that should be faster."""
    if backend == "cover_tree" or (backend == "auto" and cover_tree_pays(job, similarity)):
        return search_cover_tree(job, similarity)
    return search_torch(job, similarity)


class NeighborIndex:
    """Exact searches among the rows of ``reference [n, D]``, which must not change afterwards.

    Whatever does not depend on the kernel's parameters is kept from one search to the next.
    """

    def __init__(self, reference: Tensor) -> None:
        check_inputs(reference, "reference")
        self.reference = reference.detach()
        self._views: dict[tuple[int, ...], Reference] = {}

    def __getstate__(self) -> dict[str, object]:
        """Copies leave out what can be built again."""
        return {**self.__dict__, "_views": {}}

    @torch.no_grad()
    def search(
        self,
        covariance: Covariance,
        k: int,
        queries: Tensor | None = None,
        limit: Tensor | None = None,
        metric: str = "correlation",
        backend: str = "auto",
    ) -> Tensor:
        """For each query ``i``, the ``k`` best rows of ``reference[:limit[i]]``.

        Args:
            covariance: The kernel, at its present parameters.
            k: The number of neighbours.
            queries: ``[q, D]``, or the reference itself.
            limit: ``[q]`` integers. By default the reference's own rows see the rows before them, and other
                queries see all.
            metric: One of `METRICS`. Euclidean distances are between the raw columns that the kernel reads.
            backend: One of `BACKENDS`.

        Returns:
            ``[q, k]`` int32 rows, best first and the later of two equals first, padded with -1.
        """
        k = check_count(k, "k", 0)
        terms = ranking_terms(covariance, check_choice(metric, "metric", METRICS), self.reference)
        chosen = _choose(check_choice(backend, "backend", BACKENDS), terms, self.reference.device)
        queries, limit = checked_queries(self.reference, queries, limit)
        width = min(k, int(limit.max())) if len(limit) else 0
        if not width:
            return limit.new_full((len(limit), k), -1, dtype=torch.int32)
        job = SearchTask(self.reference, queries, limit, width, covariance)
        packed = None if terms is None else self._pack(terms, queries)
        if packed is not None and chosen in _BY_BOUNDS:
            return padded(_BY_BOUNDS[chosen](job, packed), k)
        return padded(search_by_scores(job, kernel_similarity(job, packed), backend), k)

    def view(self, columns: list[int]) -> Reference:
        """What is known of these columns, time last."""
        key = tuple(columns)
        if key not in self._views:
            self._views[key] = Reference(to_points(self.reference, columns))
        return self._views[key]

    def _pack(self, terms: Terms, queries: Tensor) -> Packed:
        view = self.view(terms.columns)
        points = view.layout.points if queries is self.reference else to_points(queries, terms.columns)
        stepped = view.on_grid(points)
        if stepped is None:
            return Packed(terms, view, points, 0)
        ticks = max(stepped[:, -1].max() + 1, view.layout.num_ticks) - min(stepped[:, -1].min(), 0)
        return Packed(in_steps(terms, view.layout.time_step), view, stepped, int(ticks))


def ordered_neighbors(x: Tensor, kernel: Kernel, k: int, backend: str = "auto") -> Tensor:
    """For each row of ``x [n, d]``, the ``k`` earlier rows that it is most correlated with.

    Args:
        x: The inputs, already in the order that they are conditioned in.
        kernel: Any GPyTorch kernel without a batch.
        k: The number of neighbours.
        backend: ``"tree"``, ``"keops"``, ``"cover_tree"`` or ``"torch"``, or ``"auto"`` for the fastest.

    Returns:
        ``[n, k]`` int64 rows, best first, padded with -1.
    """
    check_inputs(x := as_floating(x), "x")
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, not {type(kernel).__name__}.")
    with torch.no_grad():
        return NeighborIndex(x).search(Covariance(kernel, x), k, backend=backend).long()
