import numpy as np
import pytest
import scoringrules
import torch

from gpytorch_st import scores


def test_by_hand():
    assert scores.rmse([1, 2], [4, 6]) == pytest.approx(12.5**0.5)
    assert scores.mae(torch.tensor([1.0, 8.0], requires_grad=True), 4) == 3.5
    assert scores.coverage([0, 1, 2, 3], 1, 2) == 0.5


def test_crps_equals_scoringrules():
    rng = np.random.default_rng(0)
    observed, mean, sd = rng.normal(0, 5, 200), rng.normal(size=200), rng.uniform(0.1, 3, 200)
    expected = scoringrules.crps_normal(observed, mean, sd, backend="numpy").mean()
    assert scores.crps_normal(observed, mean, sd) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "score, arguments, message",
    [
        (scores.rmse, ([1, 2], [[1], [2]]), "shape"),
        (scores.rmse, ([1, np.nan], [1, 2]), "NaN"),
        (scores.mae, ([], []), "empty"),
        (scores.crps_normal, ([1], [1], [0]), "positive"),
        (scores.coverage, ([1], [2], [0]), "order"),
    ],
)
def test_bad_input(score, arguments, message):
    with pytest.raises(ValueError, match=message):
        score(*arguments)
