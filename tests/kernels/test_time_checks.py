import warnings

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel

import gpytorch_st as gst
from gpytorch_st.kernels import Covariance
from gpytorch_st.kernels.time_checks import warn_about_time
from tests.laplace.models import Model as Latent
from tests.support import Model, network, objective, scattered

STAMP = 1.7e9
NETWORK = network(12, 20, missing=0.1)[0]
SCATTERED = scattered(3000)[0]
GRID = torch.cartesian_prod(*(torch.arange(float(n)) for n in (6, 7, 8))).double()


def with_times(x, times):
    return torch.column_stack([x[:, :-1], times])


def stamped(x, step, origin=STAMP):
    return with_times(x, origin + step * x[:, -1])


def messages(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    texts = [str(warning.message) for warning in caught]
    return [kind for text in texts for kind in ("merged distinct times", "first column") if kind in text]


def found(x, kernel=None):
    return messages(lambda: warn_about_time(x, Covariance(kernel or gst.GneitingKernel(), x)))


@pytest.mark.parametrize(
    "x",
    [
        stamped(NETWORK, 60),
        stamped(NETWORK, 1),
        stamped(NETWORK, 6e4, 1e3 * STAMP),
        stamped(NETWORK, 1 / 24, 2_460_000),
        stamped(SCATTERED, 86_400),
    ],
    ids=["minutes", "seconds", "milliseconds", "julian days", "scattered"],
)
def test_merged_times_are_noticed_even_after_a_conversion(x):
    assert len(x[:, -1].float().unique()) < len(x[:, -1].unique())
    assert found(x.float()) == found(x.float().double()) == ["merged distinct times"]
    assert not found(x)


def test_merged_times_are_noticed_in_any_column_and_with_other_kernels():
    x = stamped(NETWORK, 60).float()
    assert found(x.roll(1, 1), gst.GneitingKernel(time_dim=0)) == ["merged distinct times"]
    assert found(x, RBFKernel()) == ["merged distinct times"]


@pytest.mark.parametrize(
    "x",
    [
        NETWORK,
        SCATTERED,
        GRID,
        GRID[:, 1:],
        NETWORK[:1],
        stamped(NETWORK, 86_400),
        stamped(NETWORK, 3600),
        stamped(NETWORK, 1, 738_000),
        stamped(NETWORK, 0, 2020),
        with_times(GRID, SCATTERED[: len(GRID), -1]),
        with_times(GRID[:, 1:], SCATTERED[: len(GRID), -1]),
        with_times(NETWORK, NETWORK[:, -1] ** 1.5),
        (SCATTERED * 100).round(),
        torch.column_stack([torch.linspace(0, 1, 3000), SCATTERED[:, 1:]]),
    ],
)
def test_ordinary_data_raise_no_alarm(x):
    assert not found(x) and not found(x.float())


def test_random_networks_with_irregular_times_raise_no_alarm():
    for stations in [2, 3, 4, 5, 6, 12, 13, 30] * 25:
        places, times = torch.rand(stations, 2), torch.rand(15)
        assert not found(torch.column_stack([places.repeat(15, 1), times.repeat_interleave(stations)]))


@pytest.mark.parametrize(
    "x",
    [
        NETWORK,
        stamped(NETWORK, 86_400),
        stamped(NETWORK, 0.1, 0).float(),
        with_times(NETWORK, (30.44 * NETWORK[:, -1]).round()),
        with_times(SCATTERED, SCATTERED[:, -1].floor()),
        with_times(SCATTERED, torch.arange(3000)),
    ],
    ids=["days", "stamps", "tenths", "months", "moving places", "track"],
)
def test_time_in_the_first_column_is_noticed_unless_the_kernel_expects_it(x):
    x = x.roll(1, 1)
    assert found(x) == found(x, ScaleKernel(gst.GneitingKernel()) * RBFKernel()) == ["first column"]
    for kernel in (gst.GneitingKernel(time_dim=0), gst.GneitingKernel(active_dims=(1, 2, 0)), RBFKernel()):
        assert not found(x, kernel)


def test_a_column_that_another_kernel_reads_is_not_taken_for_time():
    x = torch.column_stack([torch.arange(3000) % 10, SCATTERED])
    assert not found(x, gst.GneitingKernel(active_dims=(1, 2, 3)) + RBFKernel(active_dims=(0,)))


@pytest.mark.parametrize("laplace", [False, True])
@pytest.mark.parametrize("wrapper", [None, gst.VecchiaKernel, gst.FITCKernel, gst.VIFKernel])
@pytest.mark.parametrize(
    "x, warning",
    [(stamped(NETWORK, 60).float(), "merged distinct times"), (NETWORK.roll(1, 1), "first column")],
)
def test_a_fit_and_its_predictions_warn_once(x, warning, wrapper, laplace):
    kernel, y = ScaleKernel(gst.GneitingKernel()), torch.poisson(torch.full_like(x[:, 0], 3))
    if wrapper:
        kernel = wrapper(kernel, 5 if wrapper is gst.VecchiaKernel else gst.kmeans(x, 5))
    model = Latent(x, y, gst.PoissonLikelihood(), kernel) if laplace else Model(x, y, kernel)
    given = messages(lambda: (gst.fit(model, max_iterations=2), model.eval()(x[:1])))
    # A Laplace fit has two sets of inputs if points repeat: all rows for its start, then the distinct ones.
    sets = 2 if laplace and wrapper and len(x.unique(dim=0)) < len(x) else 1
    assert given in ([warning], [warning] * sets)


def test_a_training_loop_warns_once_for_each_training_set():
    x = NETWORK.roll(1, 1)
    model = Model(x, x[:, 1], gst.VecchiaKernel(gst.GneitingKernel(), 5))
    assert messages(lambda: [objective(model) for _ in range(3)]) == ["first column"]
    model.set_train_data(x[5:], x[5:, 1], strict=False)
    assert messages(lambda: objective(model)) == ["first column"]


def test_simulate_warns_about_merged_times():
    x = stamped(NETWORK, 60).float()
    assert messages(lambda: gst.simulate(gst.GneitingKernel(), x)) == ["merged distinct times"]
