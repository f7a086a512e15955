import pytest

from gpytorch_st.approximations import VecchiaKernel
from gpytorch_st.training import ExactMarginalLogLikelihood, fit


@pytest.fixture
def wrapped(build, field):
    def wrap(**options):
        model = build(*field(25, 12))
        model.covar_module = VecchiaKernel(model.covar_module, num_neighbors=5, **options)
        return model

    return wrap


def test_neighbours_are_updated_at_powers_of_two_and_at_convergence(wrapped):
    result = fit(wrapped())
    updated = [state.iteration for state in result.history if state.neighbors_updated]
    powers = [2**k for k in range(10) if 2**k <= result.iterations]
    assert result.converged and len(powers) >= 4
    assert [state.iteration for state in result.history] == list(range(result.iterations + 1))
    assert set(powers) <= set(updated)
    at_convergence = set(updated) - set(powers)
    assert 1 <= len(at_convergence) <= 3
    assert all(abs(result.history[i].objective - result.objective) < 0.02 for i in at_convergence)


def test_the_fit_resumes_when_new_neighbours_change_the_likelihood(wrapped):
    result = fit(wrapped())
    first = next(s for s in result.history if s.neighbors_updated and s.iteration & (s.iteration - 1))
    assert result.iterations > first.iteration
    assert result.history[-1].gradient_norm < first.gradient_norm


def test_the_model_keeps_the_neighbours_of_the_reported_objective(wrapped):
    model = wrapped()
    result = fit(model)
    value = ExactMarginalLogLikelihood(model.likelihood, model)(
        model(*model.train_inputs), model.train_targets
    )
    assert value.item() == pytest.approx(result.objective, abs=1e-7)


def test_euclidean_neighbours_are_never_updated(wrapped):
    result = fit(wrapped(neighbors="euclidean"))
    objectives = [state.objective for state in result.history]
    assert objectives == sorted(objectives)
    assert not any(state.neighbors_updated for state in result.history)


def test_running_out_of_iterations_is_not_convergence(wrapped):
    with pytest.warns(UserWarning, match="max_iterations=3"):
        result = fit(wrapped(), max_iterations=3)
    assert (result.converged, result.iterations) == (False, 3)
    assert "did not converge" in result.summary()
