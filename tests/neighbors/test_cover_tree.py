"""The cover tree and the residual search against dense rankings."""

import pytest
import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, PeriodicKernel, RQKernel, ScaleKernel

from gpytorch_st.kernels import Covariance, GneitingKernel
from gpytorch_st.neighbors import NeighborIndex, index, ordered_neighbors, search_residual
from gpytorch_st.neighbors.backends import cover_tree, keops
from gpytorch_st.neighbors.backends.scan import Similarity


class Laplacian(Kernel):
    """A user's kernel, which counts its calls and its pairs."""

    has_lengthscale, work = True, []

    def forward(self, x1, x2, diag=False, **_):
        if diag:
            return x1.new_ones(len(x1))
        self.work.append(x1[..., 0].numel() * x2.size(-2))
        return torch.exp(-torch.cdist(x1, x2, p=1) / self.lengthscale)


def scaled(kind, lengthscale, **options):
    kernel = kind(**options).double()
    kernel.lengthscale = lengthscale
    return kernel


def points(n, columns=3):
    return torch.rand(n, columns, dtype=torch.float64)


@torch.no_grad()
def correlations(kernel, queries, x, inducing=None):
    both = torch.cat([queries, x])
    whole = kernel(both).to_dense()
    left = whole
    if inducing is not None:
        cross = kernel(inducing, both).to_dense()
        left = whole - cross.T @ torch.linalg.solve(kernel(inducing).to_dense(), cross)
    deviations = left.diag().maximum(1e-10 * whole.diag()).sqrt()
    return (left.abs() / deviations / deviations[:, None])[: len(queries), len(queries) :]


@torch.no_grad()
def features(kernel, x, inducing):
    root = torch.linalg.cholesky(kernel(inducing).to_dense())
    return torch.linalg.solve_triangular(root, kernel(inducing, x).to_dense(), upper=False).T


def assert_best(found, scores, limit, atol=0.0):
    found, k = found.long(), found.size(1)
    used = torch.arange(k) < limit[:, None]
    assert torch.equal(found == -1, ~used) and (found < limit[:, None]).all()
    assert ((found.sort().values.diff() > 0) | (found.sort().values[:, 1:] < 0)).all()
    best = scores.masked_fill(torch.arange(scores.size(1)) >= limit[:, None], -1).topk(k).values
    torch.testing.assert_close(scores.gather(1, found.clamp_min(0))[used], best[used], rtol=1e-9, atol=atol)


KERNELS = {
    "long": lambda: scaled(RQKernel, 1.5),
    "short": lambda: scaled(RQKernel, 0.15),
    "weak": lambda: scaled(Laplacian, 2e-3),
    "signed": lambda: LinearKernel().double() * scaled(MaternKernel, 2.0),
    "periodic": lambda: scaled(PeriodicKernel, 3.0),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("columns", [1, 3])
def test_any_kernel_with_duplicates_queries_and_limits(kernel, columns, monkeypatch):
    monkeypatch.setattr(cover_tree, "_LEAF", 3)
    monkeypatch.setattr(cover_tree, "_QUERIES", 16)
    x, queries, kernel = points(500, columns) - 0.5, points(60, columns) - 0.4, KERNELS[kernel]()
    x[100:300:4] = x[7]
    search, covariance, limit = NeighborIndex(x).search, Covariance(kernel, x), torch.randint(501, (60,))
    assert_best(search(covariance, 6, backend="cover_tree"), correlations(kernel, x, x), torch.arange(500))
    found = search(covariance, 6, queries, limit, backend="cover_tree")
    assert_best(found, correlations(kernel, queries, x), limit)


def test_the_tree_is_that_of_inserting_rows_one_by_one(monkeypatch):
    monkeypatch.setattr(cover_tree, "_LEAF", 0)
    x = points(400)
    rho = correlations(scaled(RQKernel, 0.4), x, x)
    children, distances = [[] for _ in x], (1 - rho).clamp_min(0).sqrt().numpy()
    for row in range(1, len(x)):
        knot, radius = 0, 0.5
        while near := [child for child in children[knot] if distances[child, row] <= radius]:
            knot, radius = near[0], radius / 2
        children[knot].append(row)
    tree = cover_tree.build(Similarity(None, lambda i, j: rho[i][:, j]), len(x), x.device)
    assert [part.tolist() for part in tree.children.split(tree.starts.diff().tolist())] == children


def test_auto_takes_the_tree_where_it_saves_pairs(monkeypatch):
    monkeypatch.setattr(cover_tree, "_PAIRS", 1e6)
    x = points(4000, 2)
    Laplacian.work.clear()
    ordered_neighbors(x, scaled(Laplacian, 4.0), 5)
    assert sum(Laplacian.work) < len(x) ** 2 / 4 and len(Laplacian.work) < len(x) / 4
    monkeypatch.delattr(index, "search_cover_tree")
    assert ordered_neighbors(x[:1500], scaled(Laplacian, 0.02), 5).shape == (1500, 5)


@pytest.mark.parametrize(
    ("backend", "kernel"),
    [("keops", "terms"), *((b, k) for b in ("auto", "cover_tree", "torch") for k in ("terms", "other"))],
)
def test_residual_neighbors_are_the_best(backend, kernel):
    if backend == "keops" and (failure := keops._failure(torch.device("cpu"))):
        pytest.skip(failure)
    kernel = ScaleKernel(GneitingKernel() if kernel == "terms" else scaled(RQKernel, 0.5)).double()
    x, queries, limit = points(600), points(50), torch.randint(601, (50,))
    inducing = x[2:14:2]
    covariance, u, v = (
        Covariance(kernel, x),
        features(kernel, x, inducing),
        features(kernel, queries, inducing),
    )
    with torch.device("meta"):
        found = search_residual(covariance, x, u, 9, backend=backend)
    assert found.dtype == torch.int32
    # A query on an inducing point has nothing but rounding errors to rank by.
    rows = torch.tensor([i for i in range(600) if i not in range(2, 14, 2)])
    assert_best(found[rows], correlations(kernel, x[rows], x, inducing), rows, 1e-9)
    assert found[9, 5:].tolist() == [8, 6, 4, 2] and (found[12] >= 0).all()
    scores = correlations(kernel, queries, x, inducing)
    for given, meant in ((None, torch.full((50,), 600)), (limit, limit)):
        assert_best(search_residual(covariance, x, u, 9, queries, v, given, backend), scores, meant, 1e-9)


def test_without_features_the_residual_is_the_kernel():
    x, kernel = points(200), GneitingKernel().double()
    covariance = Covariance(kernel, x)
    assert torch.equal(search_residual(covariance, x, x[:, :0], 5), ordered_neighbors(x, kernel, 5).int())
    assert search_residual(covariance, x[:2], x[:2, :0], 3).tolist() == [[-1, -1, -1], [0, -1, -1]]
    assert search_residual(covariance, x[:0], x[:0], 3).shape == (0, 3)


def test_bad_residual_input_is_named():
    x, u = points(10), points(10, 2) / 9
    for message, options in {
        "one row a point": {"features": u[:5]},
        "NaN or infinite": {"features": u / 0},
        "both or neither": {"queries": x},
        "2 columns": {"queries": x, "query_features": u[:, :1]},
        "backend must be": {"backend": "tree"},
        "serves sums": {"backend": "keops"},
    }.items():
        with pytest.raises(ValueError, match=message):
            search_residual(Covariance(RQKernel(), x), x, **{"features": u, "k": 3, **options})
