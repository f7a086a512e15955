"""Have the release write the fixtures of this folder. All their data are simulated.

git worktree add ../release 25fab05
PYTHONPATH=../release python tests/release/make_fixtures.py
"""

import dataclasses
import inspect
import itertools
import json
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import torch

import gpytorch_st as gst

RELEASE = "25fab05"


def check_release():
    """Exit unless the imported package is a clean checkout of the release."""
    package = Path(gst.__file__).parent

    def git(*arguments):
        return subprocess.run(["git", "-C", package, *arguments], capture_output=True, text=True).stdout

    if not git("rev-parse", "HEAD").startswith(RELEASE) or git("status", "--porcelain", "."):
        sys.exit(f"{package} is not a clean checkout of {RELEASE}. Put one on PYTHONPATH.")


check_release()
# Last on the path, so that the package stays the release's.
sys.path.append(str(Path(__file__).parents[2]))
from tests.release import cases, interface  # noqa: E402


def simulated_data():
    places = torch.rand(12, 2, dtype=torch.float64)
    x = torch.column_stack([places.repeat(11, 1), torch.arange(11).repeat_interleave(12)])
    latent = 1.5 * gst.simulate(gst.GneitingKernel().double().initialize(c=4.0, a=0.3), x, seed=0)
    y = latent + 0.4 * torch.randn_like(latent)
    seen = (x[:, -1] < 10) & (torch.rand(len(x)) > 0.05)
    return {
        "x": x[seen],
        "y": y[seen],
        "counts": torch.poisson((1 + latent[seen] / 2).exp()),
        "x_new": torch.cat([x[-4:], torch.tensor([[0.5, 0.5, 4.0], [0.2, 0.7, 6.5]])]),
        "inducing_points": gst.sts_kmeans(x[seen], 12),
    }


def write_models(folder, data):
    for name in cases.MODELS:
        model = cases.build(name, data)
        torch.save(model, folder / f"{name}.new.pt")
        first = cases.predictions(model, data)
        torch.save(model, folder / f"{name}.predicted.pt")
        model = cases.build(name, data)
        result = gst.fit(model, max_iterations=15)
        torch.save(model, folder / f"{name}.fitted.pt")
        torch.save(model.state_dict(), folder / f"{name}.state.pt")
        fitted = cases.predictions(model, data)
        yield from {f"{name}.new": first, f"{name}.predicted": first, f"{name}.fitted": fitted}.items()
        twin = cases.build(name, data)
        twin.load_state_dict(model.state_dict())
        yield f"{name}.state", cases.predictions(twin, data)
        yield f"{name}.objective", cases.evaluate(cases.marginal_likelihood(twin)).detach()
        if name in ("priors", "poisson"):
            yield from write_result(folder, name, result)


def write_result(folder, name, result):
    (folder / f"{name}.result.pkl").write_bytes(pickle.dumps(result))
    errors = {key: interval.standard_error for key, interval in result.intervals().items()}
    yield f"{name}.result", {"objective": result.objective, "parameters": result.parameters, "errors": errors}


def write_objectives(folder, data):
    for name, kind in [
        ("vecchia", gst.ExactMarginalLogLikelihood),
        ("vecchia", gst.ForecastLogLikelihood),
        ("vecchia", gst.MinibatchLogLikelihood),
        ("rain", gst.LaplaceMarginalLogLikelihood),
    ]:
        model = cases.build(name, data)
        objective = kind(model.likelihood, model)
        yield kind.__name__, cases.value_and_gradient(objective)
        torch.save(objective, folder / f"{kind.__name__}.pt")


def write_checkpoints(folder, data):
    for name, (kind, objective) in cases.CHECKPOINTS.items():
        model = cases.build(kind, data)
        result = gst.fit(model, objective, checkpoint=folder / f"{name}.finished.ckpt")
        assert result.converged, name
        interrupt(cases.build(kind, data), objective, folder / f"{name}.interrupted.ckpt")
        history = [state.objective for state in result.history]
        yield f"{name}.ckpt", {"history": history, "predictions": cases.predictions(model, data)}


def interrupt(model, objective, path):
    """Fit until the checkpoint has been written four times, and then press Ctrl-C."""
    forward, versions = type(model).forward, set()

    def watched(self, x):
        versions.update([path.read_bytes()] if path.exists() else [])
        if len(versions) == 4:
            raise KeyboardInterrupt
        return forward(self, x)

    try:
        with mock.patch.object(type(model), "forward", watched):
            gst.fit(model, objective, checkpoint=path)
    except KeyboardInterrupt:
        return
    raise RuntimeError(f"The fit for {path.name} ended before it could be interrupted.")


def write_regressors(folder, data):
    for name in cases.REGRESSORS:
        regressor = gst.SpaceTimeRegressor(name, num_neighbors=6, num_inducing=12)
        regressor.fit(data["x"].numpy(), 10 + 3 * data["y"].numpy())
        yield f"{name}.regressor", cases.regressor_predictions(regressor, data)
        (folder / f"{name}.regressor.pkl").write_bytes(pickle.dumps(regressor))


def write_forecasters(folder, _):
    rows = gst.stations.simulated_network(8, 62)
    anomaly = rows["tmax"] - rows.groupby("station")["tmax"].transform("median")
    rows = rows.assign(prcp=(anomaly.clip(lower=0) ** 1.5).round(1))
    rows.to_csv(cases.FIXTURES / "network.csv.gz", index=False, compression={"method": "gzip", "mtime": 0})
    for name, options in cases.FORECASTERS.items():
        forecaster = gst.stations.Forecaster(**options, num_neighbors=6, num_inducing=16)
        forecaster.fit(cases.observations()[0]).save(folder / f"{name}.model")
        forecaster.forecast(1)
        (folder / f"{name}.forecaster.pkl").write_bytes(pickle.dumps(forecaster))
        yield f"{name}.forecaster", cases.forecasts(forecaster)
        yield f"{name}.model", cases.forecasts(gst.stations.Forecaster.load(folder / f"{name}.model"))


# These take or return objects of the internal modules, so no program can be written against them.
INTERNAL = {
    "arrange",
    "basis",
    "covariance",
    "log_scores",
    "memo",
    "memory",
    "operator",
    "prediction_neighbors",
    "predictor",
    "search_base",
    "stream",
    "surroundings",
    "totals",
}


def public_names():
    yield from (f"gpytorch_st.{name}" for name in [*gst.__all__, "SpaceTimeRegressor"])
    for module in ("distributed", "stations", "scores", "plots"):
        yield from (f"gpytorch_st.{module}.{name}" for name in getattr(gst, module).__all__)
    yield from (f"gpytorch_st.scores.cases.{name}" for name in ("crps", "log_score", "covered"))


def describe(name):
    """Yield a public name and its members with their parameters, or with None if they are not called."""
    thing = interface.resolve(name)
    is_class = inspect.isclass(thing)
    called = callable(thing) and not (is_class and issubclass(thing, BaseException))
    yield name, interface.parameters(thing) if called else None
    if not is_class:
        return
    ours = [base for base in thing.__mro__ if base.__module__.startswith("gpytorch_st")]
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for member in sorted({*fields, *itertools.chain.from_iterable(map(vars, ours))}):
        if member == "__call__" or not (member.startswith("_") or member in INTERNAL):
            value = getattr(thing, member, None)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            yield f"{name}.{member}", interface.parameters(value) if is_method else None


def write_json(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries)
    (cases.FIXTURES / name).write_text(f"{{\n{lines}\n}}\n")


def main():
    torch.manual_seed(0)
    write_json("signatures.json", itertools.chain.from_iterable(map(describe, public_names())))
    write_json("flags.json", interface.flags().items())
    data, expected = simulated_data(), {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for write in (write_models, write_objectives, write_checkpoints, write_regressors, write_forecasters):
            expected.update(write(folder, data))
        torch.save(data, folder / "data.pt")
        torch.save(expected, folder / "expected.pt")
        with zipfile.ZipFile(cases.FIXTURES / "saved.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.iterdir()):
                archive.write(path, path.name)


if __name__ == "__main__":
    main()
