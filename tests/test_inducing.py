import numpy as np
import pytest
import torch
from scipy.cluster.vq import kmeans2, vq

from gpytorch_st import distributed, inducing
from gpytorch_st.inducing import kmeans, sts_kmeans

both = pytest.mark.parametrize("select", [kmeans, sts_kmeans])


def network(stations, days):
    places = torch.rand(stations, 2, dtype=torch.float64)
    return torch.cat([places.repeat(days, 1), torch.arange(days).repeat_interleave(stations)[:, None]], 1)


def test_centres_are_the_means_of_separate_clusters():
    middles = torch.cartesian_prod(*[torch.tensor([0.0, 1.0], dtype=torch.float64)] * 3)
    x = middles[:, None] + 1e-3 * torch.randn(8, 30, 3)
    x[:, :10] = x[:, :1]
    assert torch.cdist(x.mean(1), kmeans(x.flatten(0, 1), 8)).amin(1).max() < 1e-12


@pytest.mark.parametrize("sample", [20_000, 2000])
def test_distortion_is_as_low_as_scipys(sample, monkeypatch):
    monkeypatch.setattr(inducing, "_SAMPLE", sample)
    x = torch.rand(4000, 3, dtype=torch.float64)
    theirs = kmeans2(x.numpy(), 20, iter=30, minit="++", seed=0)[0]
    ours, best = (np.square(vq(x.numpy(), c)[1]).mean() for c in (kmeans(x, 20).numpy(), theirs))
    assert ours < 1.05 * best


@both
def test_only_the_seed_matters(select, monkeypatch):
    monkeypatch.setattr(inducing, "_SAMPLE", 500)
    x, units = network(40, 25), torch.tensor([1e6, 1e6, 1 / 24], dtype=torch.float64)
    order = torch.randperm(len(x))
    states = torch.get_rng_state(), np.random.get_state()[1:3]
    centres = select(x, 30)
    assert torch.equal(select(x[order], 30), centres)
    assert torch.cdist((select(x * units + 5, 30) - 5) / units, centres).amin(0).max() < 1e-6
    assert not torch.equal(select(x, 30, seed=1), centres)
    assert torch.equal(states[0], torch.get_rng_state())
    np.testing.assert_equal(states[1], np.random.get_state()[1:3])


def test_space_keeps_its_shape():
    centres = kmeans(network(400, 1) * torch.tensor([100, 1, 1]), 8)
    assert (centres[:, 1] - 0.5).abs().max() < 0.15 and not centres[:, 2].any()


@both
@pytest.mark.parametrize("columns", [1, 3])
def test_no_more_points_than_distinct_rows(select, columns):
    x = network(4, 5)[:, -columns:].float()
    with torch.device("meta"):
        centres, few = select(x.repeat(3, 1), 100), select(x, 1)
    assert centres.dtype == torch.float32 and len(centres) == len(x.unique(dim=0))
    assert torch.equal(centres.unique(dim=0), x.unique(dim=0))
    torch.testing.assert_close(few, x.mean(0, keepdim=True))


def test_distinct_rows_in_many_columns():
    x = np.random.default_rng(0).random((300, 12))[np.arange(400) % 300]
    np.testing.assert_equal(inducing._distinct(x), np.unique(x, axis=0, return_counts=True))


@pytest.mark.parametrize(
    ("data", "m", "counts"),
    [
        (lambda: network(500, 20), 500, (112, 4)),
        (lambda: network(900, 2), 100, (100, 1)),
        (lambda: network(3, 900), 100, (1, 100)),
        (lambda: network(4, 50).repeat(30, 1), 100, (4, 25)),
        (lambda: torch.rand(2000, 3, dtype=torch.float64), 100, (10, 10)),
    ],
)
def test_separated_centres_form_a_grid(data, m, counts):
    centres = sts_kmeans(data(), m)
    assert (len(centres[:, :2].unique(dim=0)), len(centres[:, 2].unique())) == counts
    assert len(centres) == counts[0] * counts[1]


@both
def test_bad_input_is_named(select):
    x = network(3, 3)
    for message, arguments in {
        "NaN": (x / 0, 2),
        "no rows": (x[:0], 2),
        "m must be": (x, 0),
        "seed must be": (x, 2, -1),
    }.items():
        with pytest.raises(ValueError, match=message):
            select(*arguments)


@pytest.mark.parametrize("choose", [kmeans, sts_kmeans, distributed.sts_kmeans])
@pytest.mark.parametrize("time_dim, columns", [(0, [2, 0, 1]), (-2, [0, 2, 1]), (2, [0, 1, 2])])
def test_time_may_be_in_any_column(choose, time_dim, columns):
    x = torch.column_stack([torch.rand(15, 2).repeat(20, 1), torch.arange(20).repeat_interleave(15)])
    assert torch.equal(choose(x[:, columns], 12, time_dim=time_dim), choose(x, 12)[:, columns])
    for wrong in (3, -4, 0.0, None):
        with pytest.raises(ValueError, match="time_dim must be one of the 3 columns"):
            choose(x, 12, time_dim=wrong)
