import numpy as np
import pytest
import torch

from gpytorch_st._compiled import grams
from gpytorch_st._compiled import products as processor
from gpytorch_st.operators import products
from tests.support import assert_close


@pytest.mark.parametrize(("n", "size"), [(3, 5), (8, 1), (13, 24), (97, 25), (130, 47), (421, 137)])
@pytest.mark.parametrize("height", [0, 6, 8])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
def test_products_equal_dense_ones(n, size, height, dtype, tolerance, monkeypatch):
    """A height of zero is the fallback to torch."""
    monkeypatch.setattr(products, "_LEAST", 0)
    monkeypatch.setattr(processor, "tile_height", lambda: height)
    monkeypatch.setattr(processor, "is_amd", lambda: True)
    left, right = torch.randn(2, n, size, dtype=dtype)
    lower, scales = torch.randn(size, size, dtype=dtype).tril(), torch.rand(n, dtype=dtype)
    full = lower + lower.flip(0)
    assert_close(products.triangular_product(left, lower, upper=False), left @ lower, tolerance)
    assert_close(products.triangular_product(left, lower.mT, upper=True), left @ lower.mT, tolerance)
    in_place = products.triangular_product(left.clone(), lower.mT, upper=True, overwrite=True)
    assert_close(in_place, left @ lower.mT, tolerance)
    in_place = products.triangular_product(left.clone(), lower, upper=False, overwrite=True)
    assert_close(in_place, left @ lower, tolerance)
    assert_close(products.square_product(left, full), left @ full, tolerance)
    assert_close(products.lower_product(left, right), (left.mT @ right).tril(), tolerance)
    assert_close(products.gram(left, scales), left.mT @ scales.square().diag() @ left, tolerance)


@pytest.mark.parametrize(("m", "rank"), [(1, 3), (2, 8), (5, 21), (12, 40), (30, 67)])
def test_the_blocks_grams_and_their_gradient_equal_dense_ones(m, rank):
    rng = np.random.default_rng(0)
    features, members = rng.normal(size=(40, rank)), rng.integers(0, 40, (11, m + 1), dtype=np.int32)
    slots, (first, second) = grams.point_pairs(members)
    assert len(first) == len({frozenset((i, j)) for block in members for i in block for j in block})
    expected = np.einsum("pik,pjk->pij", features[members], features[members])[:, *np.tril_indices(m + 1)]
    np.testing.assert_allclose(grams.grams(features, first, second, 2)[slots], expected, rtol=0, atol=1e-12)
    (p, b), dense = rng.normal(size=(2, *members.shape)), np.zeros((40, 40))
    np.add.at(dense, (members[:, :, None], members[:, None]), p[:, :, None] * b[:, None])
    extra, expected = rng.normal(size=(40, rank)), (dense + dense.T) @ features
    with_extra = expected.copy()
    np.add.at(with_extra, members, b[:, :, None] * extra[members[:, -1:]])
    for dtype, rows, wanted, tolerance in ("f8", 0, expected, 1e-12), ("f4", 40, with_extra, 1e-4):
        numbers, found = (a.astype(dtype) for a in (p, b, extra[:rows])), np.zeros(features.shape, dtype)
        grams.grams_adjoint(features.astype(dtype), members.astype(np.int64), *numbers, found, 2)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("features", "height"),
    [("+avx2,+avx512f,+fma", 8), ("+avx2,-avx512f,+fma", 6), ("+avx,-avx2,-fma", 0), ("+neon", 0), ("", 0)],
)
def test_the_tile_suits_the_processor(features, height, monkeypatch):
    monkeypatch.setattr(processor.config, "CPU_FEATURES", features)
    assert processor.tile_height.__wrapped__() == height


def test_the_tile_agrees_with_what_torch_finds():
    heights = {"AVX512": {8}, "AVX2": {6, 8}}.get(torch.backends.cpu.get_cpu_capability())
    if heights is None:
        pytest.skip("torch finds neither AVX2 nor AVX-512")
    assert processor.tile_height() in heights
