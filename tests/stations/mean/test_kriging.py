import numpy as np
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from gpytorch_st.stations.mean.kriging import OrdinaryKriging, Places, RegressionKriging


def test_equals_scipys_linear_spline():
    rng = np.random.default_rng(0)
    places, values, new = (
        rng.uniform(0, 100, (50, 2)),
        rng.normal(size=(50, 3)),
        rng.uniform(-50, 150, (9, 2)),
    )
    spline = RBFInterpolator(places, values, neighbors=16, kernel="linear", degree=0, smoothing=2.0)
    assert_allclose(OrdinaryKriging(places, values, nugget=2.0, slope=1.0)(new)[0], spline(new), atol=1e-10)


def test_variance_matches_the_errors_at_new_places():
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 1000, (400, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 2000) + 0.02 * np.eye(400))
    values = root @ rng.normal(size=(400, 20))
    estimate, variance = OrdinaryKriging.fit(places[:200], values[:200])(places[200:])
    assert 0.85 < (np.square(estimate - values[200:]).sum(axis=1) / variance).mean() < 1.15


def test_far_away_values_level_off_and_variance_grows():
    places = np.array([[0.0, 0], [0, 0], [10, 0], [20, 5], [30, 0]])
    estimate, variance = OrdinaryKriging.fit(places, places[:, :1])(np.array([[300.0, 0], [3000, 0]]))
    assert np.all(estimate < 35)
    assert variance[1] > 5 * variance[0] > 0


def test_kriged_values_have_honest_variances_and_do_not_run_away():
    rng = np.random.default_rng(1)
    xy, height = rng.uniform(0, 1000, (1200, 2)), rng.uniform(0, 2000, 1200)
    values = (0.01 * xy[:, 1] + np.sin(xy[:, 0] / 200) - 0.0065 * height + rng.normal(0, 0.5, 1200))[:, None]
    places = Places(xy, {"elevation": height, "aspect": rng.uniform(0, 360, 1200)})
    kriging = RegressionKriging(places.take(np.arange(200)), values[:200])
    estimate, variance = kriging(places.take(np.arange(200, 1200)))
    error = np.square(estimate - values[200:])[:, 0]
    assert error.mean() < 0.62**2 and 0.75 < (error / variance).mean() < 1.3
    far, spread = kriging(Places(np.array([[9000.0, 9000.0]]), {"elevation": np.array([1000.0])}))
    assert values.min() < far.item() < values.max() and spread.item() > 2 * variance.mean()
