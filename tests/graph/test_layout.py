import numpy as np
import pytest

from gpytorch_st.graph.layout import Layout


def test_places_are_numbered_as_numpy_does():
    points = np.random.default_rng(0).integers(-3, 3, (500, 3)) * np.array([-1.0, 0.1, 1.0])
    points[::2] += 0.0
    coordinates, places = np.unique(points[:, :2], axis=0, return_inverse=True)
    np.testing.assert_array_equal(Layout(points).places, places)
    np.testing.assert_array_equal(Layout(points).coordinates, coordinates)


@pytest.mark.parametrize(
    ("times", "ticks"),
    [
        ([7, 2, 4], [5, 0, 2]),
        ([0.1, 0.3, 0.6], [0, 2, 5]),
        ([3, 3], [0, 0]),
        (1990 + np.arange(4) / 365, range(4)),
    ],
)
def test_time_grid(times, ticks):
    assert Layout(np.array(times, dtype=float)[:, None]).ticks.tolist() == list(ticks)


def test_nearly_regular_times_are_no_grid():
    assert Layout(np.array([[0.0], [1.0], [2.0 + 1e-8]])).ticks is None


@pytest.mark.parametrize("missing", [0.0, 0.1, 0.7])
def test_runs_are_counted_by_their_first_rows(missing):
    rng = np.random.default_rng(0)
    present = rng.random((9, 40)) >= missing
    points = rng.permutation(np.argwhere(present).repeat(2, 0) * [1.0, 0.5])
    assert Layout(points).num_runs == (np.diff(present.astype(int), prepend=0) == 1).sum()
