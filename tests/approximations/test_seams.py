"""The contract with GPyTorch's private seams, and the traps there, for every approximation."""

import copy
import io

import gpytorch
import pytest
import torch
from gpytorch import settings
from gpytorch.kernels import RBFKernel, RQKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator

import gpytorch_st as gst
from gpytorch_st.operators import backend
from tests.support import Model, assert_close, gneiting, network, objective, predict, scattered

INDUCING = scattered(7, seed=5)[0]
WRAPPERS = {
    "vecchia": lambda base: gst.VecchiaKernel(base, num_neighbors=4),
    "fitc": lambda base: gst.FITCKernel(base, INDUCING),
    "vif": lambda base: gst.VIFKernel(base, INDUCING, num_neighbors=4),
}
X, Y = network(10, 6, missing=0.1)
X_NEW = scattered(5, seed=1)[0]


@pytest.fixture(params=WRAPPERS)
def wrap(request):
    return WRAPPERS[request.param]


@pytest.fixture
def model(wrap):
    return Model(X, Y, wrap(gneiting()))


def test_the_stock_objective_is_never_dense(wrap):
    value, grads = objective(Model(*network(100, 1500), wrap(gneiting())))
    assert -3 < value < 0 and len(grads) == 8


def test_direct_operations_use_the_approximation(model):
    covariance = model.likelihood(model(X)).lazy_covariance_matrix
    dense = covariance.to_dense()
    assert (dense - gneiting()(X).add_jitter(0.1).to_dense()).abs().max() > 1e-3
    expected = torch.distributions.MultivariateNormal(torch.zeros_like(Y), dense).log_prob(Y) / len(Y)
    assert_close(objective(model)[0], expected)
    with settings.max_cholesky_size(0):
        for operator in (covariance, model.covar_module(X).add_jitter(0.1)):
            assert_close(operator.solve(Y), torch.linalg.solve(dense, Y))
            assert_close(operator.logdet(), dense.logdet())
            assert_close(operator @ Y, dense @ Y)
            assert_close(operator[2:9, 5:].to_dense(), dense[2:9, 5:])


def test_solve_has_gradients_for_the_kernel(model):
    def value():
        return model.covar_module(X).add_jitter(0.1).solve(Y).sum()

    raw = model.covar_module.base_kernel.base_kernel.raw_c
    (grad,) = torch.autograd.grad(value(), raw)
    raw.data += 1e-6
    above = value()
    raw.data -= 2e-6
    assert_close(grad, (above - value()) / 2e-6, 1e-6)


def test_botorchs_settings_raise_or_work(model):
    expected = objective(model)[0]
    with settings.fast_computations(False, False, False):
        with pytest.raises(RuntimeError, match="gpytorch_st.ExactMarginalLogLikelihood"):
            objective(model)
        assert_close(gst.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y), expected)


@pytest.mark.parametrize(
    "outer", [ScaleKernel, lambda k: k + RBFKernel(), lambda k: RBFKernel() * k, gst.VecchiaKernel]
)
def test_a_wrapper_that_is_not_outermost_raises(wrap, outer):
    with pytest.raises(RuntimeError, match="outermost"):
        objective(Model(X, Y, outer(wrap(gneiting()))))


def test_operators_around_the_covariance_raise(model):
    covariance = model.covar_module(X)
    for build in (
        lambda: covariance + RBFKernel()(X),
        lambda: DiagLinearOperator(Y.abs()) + covariance,
        lambda: covariance * 2,
    ):
        with pytest.raises(RuntimeError, match="outermost"):
            build().solve(Y)


def test_masking_nan_raises(model):
    model.set_train_data(targets=Y.where(Y > 0, torch.nan))
    with settings.observation_nan_policy("mask"):
        with pytest.raises(RuntimeError, match="Drop the missing rows"):
            objective(model)
        with pytest.raises(ValueError, match="Drop those rows"):
            predict(model, X_NEW)


@pytest.mark.parametrize(
    "setting",
    [settings.lazily_evaluate_kernels(False), settings.fast_pred_var(), settings.max_cholesky_size(0)],
)
def test_settings_change_nothing(model, setting):
    expected = objective(model), predict(model, X_NEW)
    with setting:
        assert_close((objective(model), predict(model, X_NEW)), expected, 1e-12)


def test_new_data_and_new_precision_are_noticed(wrap, model):
    objective(model), predict(model, X_NEW)
    for x, y in (network(10, 6, missing=0.1, seed=1), network(7, 3)):
        model.set_train_data(x, y, strict=False)
        fresh = Model(x, y, wrap(gneiting()))
        assert_close((predict(model, X_NEW), objective(model)), (predict(fresh, X_NEW), objective(fresh)))
    expected = predict(model, X_NEW)
    assert_close(predict(model.float(), X_NEW.float()), [value.float() for value in expected], 1e-4)
    assert predict(model.double(), X_NEW)[0].dtype == torch.float64


def test_copies_and_files(wrap, model):
    objective(model)
    expected, buffer = predict(model, X_NEW), io.BytesIO()
    torch.save(model, buffer)
    other = Model(*network(4, 4), wrap(gneiting(variance=3.0)))
    objective(other)
    other.load_state_dict(model.state_dict())
    other.set_train_data(X, Y, strict=False)
    for twin in (copy.deepcopy(model), torch.load(io.BytesIO(buffer.getvalue()), weights_only=False), other):
        assert_close(predict(twin, X_NEW), expected, 1e-12)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_fantasy_model(wrap, model, batch):
    x, y = scattered(3, seed=2)[0], torch.randn(*batch, 3, dtype=torch.float64)
    predict(model, X_NEW)
    actual = [value[(-1,) * len(batch)] for value in predict(model.get_fantasy_model(x, y), X_NEW)]
    whole = Model(torch.cat([X, x]), torch.cat([Y, y.view(-1, 3)[-1]]), wrap(gneiting()))
    assert_close(actual, predict(whole, X_NEW))


def test_batched_wrappers_can_be_indexed_and_expanded(wrap):
    kernel = wrap(gneiting(batch_shape=torch.Size([2]), values={"c": [1.0, 6.0]}))
    expected = wrap(gneiting(values={"c": 6.0}))(X).to_dense()
    assert_close(kernel[1](X).to_dense(), expected)
    assert_close(kernel(X)[1].to_dense(), expected)
    assert_close(kernel.expand_batch(torch.Size([3, 2]))(X).to_dense()[2, 1], expected)


def test_inputs_from_a_network_get_gradients(wrap):
    x, kernel = network(4, 12)[0].requires_grad_(), wrap(gneiting(values={"alpha": 1.0}))

    def value(x):
        return kernel(x).add_jitter(0.1).logdet()

    with kernel.hold_neighbors():
        assert torch.autograd.gradcheck(value, (x,), fast_mode=True)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_values_that_are_not_finite_raise(model, bad):
    x, y = X.clone(), Y.clone()
    x[3, 1] = y[3] = bad
    with pytest.raises(ValueError, match=r"test inputs has 1 NaN or infinite"):
        predict(model, x)
    for data in ((x, Y), (X, y)):
        model.set_train_data(*data)
        for work in (objective, lambda model: predict(model, X_NEW)):
            # GPyTorch's debug check would first find that NaN inputs differ from themselves.
            with settings.debug(False), pytest.raises(ValueError, match="NaN or infinite"):
                work(model)


def test_wrong_shapes_raise(model):
    model.set_train_data(targets=Y[:, None], strict=False)
    with pytest.raises(ValueError, match=r"\[n\] and not \[n, 1\]"):
        predict(model, X_NEW)
    with pytest.raises(ValueError, match=r"\[n\] and not \[n, 1\]"):
        objective(model)
    with pytest.raises(ValueError, match="columns"):
        model.covar_module(X[:, :1]).logdet()


def test_no_test_points(model):
    assert [value.shape for value in predict(model, X_NEW[:0])] == [(0,), (0,), (0, 0)]


@pytest.mark.parametrize("base", [lambda: gneiting(nu=0.8, learn_nu=True), lambda: ScaleKernel(RQKernel())])
def test_nothing_is_made_on_the_default_device(wrap, base, path):
    model, x_new = Model(X, Y, wrap(base())), scattered(70)[0]
    fresh = copy.deepcopy(model)
    expected = objective(model), predict(model, x_new)
    with torch.device("meta"):
        actual = objective(fresh), predict(fresh, x_new)
        assert fresh.covar_module(X).add_jitter(0.1).zero_mean_mvn_samples(2).device == X.device
    assert_close(actual, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_equals_cpu(model):
    expected = objective(model), predict(model, X_NEW)
    model.cuda()
    assert not backend.compiled(model.train_targets)
    torch.testing.assert_close((objective(model), predict(model, X_NEW.cuda())), expected, check_device=False)


def test_prior_mode(model):
    with gpytorch.settings.prior_mode():
        assert_close(model.eval()(X_NEW).variance, torch.full((5,), 1.3, dtype=torch.float64))


def test_inference_mode_leaves_training_intact(model):
    expected = objective(copy.deepcopy(model))
    with torch.inference_mode():
        predict(model, X_NEW)
    assert_close(objective(model), expected)


def test_parameters_changed_in_eval_mode_reach_new_predictions_only(wrap, model):
    before = predict(model, X_NEW)
    earlier, fantasy = model(X_NEW), model.get_fantasy_model(X_NEW[:1], Y[:1])
    fantasized = predict(copy.deepcopy(fantasy), X_NEW)
    model.covar_module.base_kernel.base_kernel.c = 2.0
    model.likelihood.noise = torch.tensor(0.3).double()
    assert_close(earlier.covariance_matrix, before[2])
    assert_close(fantasy(X_NEW).mean, fantasized[0])
    fresh = Model(X, Y, wrap(gneiting(values={"c": 2.0})), noise=0.3)
    assert_close(model(X_NEW).mean, predict(fresh, X_NEW)[0], 1e-7)


def test_picking_points_of_a_large_prediction_stays_lazy(model):
    x, rows = scattered(21_000)[0], torch.tensor([20_500, 3, 77])
    with torch.no_grad():
        assert_close(model.eval()(x)[rows].covariance_matrix, predict(model, x[rows])[2])
