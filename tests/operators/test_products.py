import pytest
import torch

from gpytorch_st._compiled import products as loops
from gpytorch_st.operators import products
from tests.support import assert_close


@pytest.mark.parametrize(("n", "size"), [(3, 5), (8, 1), (13, 24), (97, 25), (130, 47), (421, 137)])
def test_products_equal_dense_ones(n, size, path, monkeypatch):
    monkeypatch.setattr(products, "_LEAST", 0)
    monkeypatch.setattr(loops, "has_registers", lambda: True)
    left, right = torch.randn(2, n, size, dtype=torch.float64)
    lower, scales = torch.randn(size, size, dtype=torch.float64).tril(), torch.rand(n, dtype=torch.float64)
    assert_close(products.triangular_product(left, lower, upper=False), left @ lower, 1e-12)
    assert_close(products.triangular_product(left, lower.mT, upper=True), left @ lower.mT, 1e-12)
    assert_close(products.lower_product(left, right), (left.mT @ right).tril(), 1e-12)
    assert_close(products.gram(left, scales), left.mT @ scales.square().diag() @ left, 1e-12)
