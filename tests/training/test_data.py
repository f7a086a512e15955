"""What `fit` leaves behind, shows and refuses."""

import copy
import itertools

import pytest
import torch
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.utils.errors import NotPSDError

from gpytorch_st.approximations import VecchiaKernel
from gpytorch_st.training import ExactMarginalLogLikelihood, fit


def fail_on(model, calls, error):
    count, forward = itertools.count(), model.forward

    def failing(x):
        if next(count) in calls:
            raise error
        return forward(x)

    model.forward = failing


def test_dtype_mode_and_data_come_back_without_stale_caches(build, field):
    x, y = (part.float() for part in field(10, 6))
    model, fresh = build(x, y), build(x, y)
    model.forecast(x + 0.1)
    with torch.no_grad():
        assert fit(model).converged
    assert not any(module.training for module in model.modules())
    assert {tensor.dtype for tensor in model.state_dict().values()} == {torch.float32}
    assert model.train_inputs[0] is x and model.train_targets is y
    fresh.load_state_dict(copy.deepcopy(model).state_dict())
    torch.testing.assert_close(model.forecast(x + 0.1), fresh.forecast(x + 0.1))


def test_double_data_in_a_float_model_lose_no_digits(build, field):
    x, y = field(10, 6)
    model = build(x.float(), y.float())
    model.set_train_data(x, y, strict=False)
    assert fit(model).objective == pytest.approx(fit(build(x, y)).objective, abs=1e-6)
    assert model.train_targets is y and model.likelihood.raw_noise.dtype == torch.float32


def test_a_fit_in_single_precision(build, field):
    x, y = field(10, 6)
    result = fit(build(x.float(), y.float()), dtype=torch.float32)
    assert result.objective == pytest.approx(fit(build(x, y)).objective, abs=1e-3)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupt_leaves_the_best_parameters(build, field, error):
    model = build(*field(10, 6))
    history = fit(copy.deepcopy(model)).history
    # Three calls check and prepare the fit; the next after iteration 5 is interrupted.
    fail_on(model, {3 + history[5].evaluations}, error)
    with pytest.raises(error):
        fit(model)
    value = ExactMarginalLogLikelihood(model.likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )
    assert value.item() == pytest.approx(history[5].objective, abs=1e-12)


def test_the_search_backs_off_from_a_singular_covariance(build, field):
    model = build(*field(10, 6))
    expected = fit(copy.deepcopy(model)).objective
    fail_on(model, {4, 5, 10}, NotPSDError)
    assert fit(model).objective == pytest.approx(expected, abs=1e-5)


def test_a_singular_start_is_explained(build, field):
    model = build(*field())
    fail_on(model, {2}, NotPSDError)
    with pytest.raises(ValueError, match="starting values"):
        fit(model)


def test_the_default_noise_bound_is_named_for_tiny_targets(build, field):
    x, y = field(10, 6)
    with pytest.warns(UserWarning, match="noise_constraint"):
        fit(build(x, 1e-3 * y))
    tiny = fit(build(x, 1e-3 * y, likelihood=GaussianLikelihood(noise_constraint=GreaterThan(1e-10))))
    assert tiny.objective == pytest.approx(
        fit(build(x, y)).objective + torch.tensor(1e3).log().item(), abs=1e-5
    )


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_is_shown_on_request(build, field, capsys, progress, shown):
    result = fit(build(*field(10, 6)), progress=progress)
    assert (f"{result.iterations} iterations" in capsys.readouterr().err) == shown


def test_no_tensor_is_made_on_the_default_device(build, field):
    model = build(*field(10, 6))
    model.covar_module = VecchiaKernel(model.covar_module, num_neighbors=5)
    expected = fit(copy.deepcopy(model)).objective
    with torch.device("meta"):
        assert fit(model).objective == pytest.approx(expected)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (x.index_fill(0, torch.tensor(3), torch.nan), y), "train_inputs has 3 NaN"),
        (lambda x, y: (x, y.index_fill(0, torch.tensor(3), torch.inf)), "train_targets has 1 NaN"),
        (lambda x, y: (x, y[:, None]), "squeeze"),
        (lambda x, y: (x, y[:-1]), "one target for each row"),
        (lambda x, y: (x[:0], y[:0]), "empty"),
        (lambda x, y: (x[:, 0], y), "column"),
        (lambda x, y: (None, y), "no training data"),
    ],
)
def test_bad_data_are_refused(build, field, spoil, message):
    with pytest.raises(ValueError, match=message):
        fit(build(*spoil(*field())))


@pytest.mark.parametrize(
    "options", [{"objective": "rmse"}, {"max_iterations": -1}, {"tolerance": 0}, {"dtype": torch.int64}]
)
def test_bad_options_are_refused(build, field, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must be"):
        fit(build(*field()), **options)


def test_other_models_are_refused():
    with pytest.raises(TypeError, match="ExactGP"):
        fit(torch.nn.Linear(1, 1))
