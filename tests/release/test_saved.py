"""All that the release saved still loads and predicts the same. `make_fixtures.py` wrote the files."""

import pickle
import zipfile

import pytest
import torch

import gpytorch_st as gst
from tests.release import cases


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with zipfile.ZipFile(cases.FIXTURES / "saved.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def data(saved):
    return torch.load(saved / "data.pt")


@pytest.fixture(scope="module")
def expected(saved):
    return torch.load(saved / "expected.pt")


def assert_same(actual, expected, tolerance=1e-5):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("moment", cases.MOMENTS)
@pytest.mark.parametrize("name", cases.MODELS)
def test_pickled_models_predict_the_same(saved, data, expected, name, moment):
    model = torch.load(saved / f"{name}.{moment}.pt", weights_only=False)
    assert model.training == (moment != "predicted")
    assert_same(cases.predictions(model, data), expected[f"{name}.{moment}"])
    again = pickle.loads(pickle.dumps(model))
    assert_same(cases.predictions(again, data), expected[f"{name}.{moment}"])


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize("name", cases.MODELS)
def test_pickled_models_can_be_fitted(saved, name):
    model = torch.load(saved / f"{name}.predicted.pt", weights_only=False)
    before = cases.evaluate(cases.marginal_likelihood(model)).item()
    assert gst.fit(model, max_iterations=3).objective > before


@pytest.mark.parametrize("name", cases.MODELS)
def test_state_dicts_give_the_same_predictions_and_objective(saved, data, expected, name):
    model = cases.build(name, data, **cases.RELEASED)
    model.load_state_dict(torch.load(saved / f"{name}.state.pt"))
    assert_same(cases.predictions(model, data), expected[f"{name}.state"])
    assert_same(cases.evaluate(cases.marginal_likelihood(model)), expected[f"{name}.objective"])


@pytest.mark.parametrize("kind", ["ExactMarginal", "Forecast", "Minibatch", "LaplaceMarginal"])
def test_pickled_objectives_have_the_same_value_and_gradient(saved, expected, kind):
    objective = torch.load(saved / f"{kind}LogLikelihood.pt", weights_only=False)
    assert_same(cases.value_and_gradient(objective), expected[f"{kind}LogLikelihood"])


@pytest.mark.parametrize("name", ["priors", "poisson"])
def test_pickled_results_keep_their_estimates_and_find_standard_errors(saved, expected, name):
    result, then = pickle.loads((saved / f"{name}.result.pkl").read_bytes()), expected[f"{name}.result"]
    assert isinstance(result, gst.FitResult) and result.objective == then["objective"]
    assert_same(result.parameters, then["parameters"])
    scale = "covar_module.base_kernel.outputscale"
    assert_same(result.intervals()[scale].standard_error, then["errors"][scale], 0.01)
    assert scale in result.summary()


@pytest.mark.parametrize("moment", ["interrupted", "finished"])
@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_checkpoints_resume_in_models_with_default_arguments(saved, data, expected, name, moment):
    (kind, objective), then = cases.CHECKPOINTS[name], expected[f"{name}.ckpt"]
    model = cases.build(kind, data)
    # A fit that ignored the file would start from this value, and so have another history.
    model.covar_module.base_kernel.base_kernel.c = 30.0
    result = gst.fit(model, objective, checkpoint=saved / f"{name}.{moment}.ckpt")
    kept = 3 if moment == "interrupted" else len(then["history"])
    assert [state.objective for state in result.history[:kept]] == pytest.approx(then["history"][:kept])
    assert result.converged and result.objective == pytest.approx(then["history"][-1], abs=1e-3)
    assert_same(cases.predictions(model, data), then["predictions"], 0.02)


@pytest.mark.parametrize("name", cases.REGRESSORS)
def test_pickled_regressors_predict_the_same_and_fit_again(saved, data, expected, name):
    regressor = pickle.loads((saved / f"{name}.regressor.pkl").read_bytes())
    assert_same(cases.regressor_predictions(regressor, data), expected[f"{name}.regressor"])
    x, y = data["x"].numpy(), data["y"].numpy()
    assert regressor.set_params(max_iter=0).fit(x, y).score(x, y) > 0.2


@pytest.mark.parametrize("name", cases.FORECASTERS)
def test_forecaster_files_forecast_the_same(saved, expected, tmp_path, name):
    forecaster = gst.stations.Forecaster.load(saved / f"{name}.model")
    forecaster.save(tmp_path / "again.model")
    for loaded in (forecaster, gst.stations.Forecaster.load(tmp_path / "again.model")):
        assert_same(cases.forecasts(loaded), expected[f"{name}.model"])


@pytest.mark.parametrize("name", cases.FORECASTERS)
def test_pickled_forecasters_forecast_the_same(saved, expected, name):
    forecaster = pickle.loads((saved / f"{name}.forecaster.pkl").read_bytes())
    assert forecaster.target in forecaster.summary()
    assert_same(cases.forecasts(forecaster), expected[f"{name}.forecaster"])
