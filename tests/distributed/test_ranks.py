import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from linear_operator.utils.errors import NotPSDError

import gpytorch_st as gst
from gpytorch_st import cli, distributed
from gpytorch_st.stations.simulated import simulated_network
from tests.distributed import scenarios
from tests.support import Model, assert_close, gneiting, network

SIZE, ROOT = 3, Path(__file__).parents[2]


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Started by hand, as torchrun would stop the other ranks before they can notice that one has died."""
    folder = tmp_path_factory.mktemp("ranks")
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": str(SIZE)}
    command = [sys.executable, "-m", "tests.distributed.scenarios", str(folder)]
    ranks = [
        subprocess.Popen(
            command, cwd=ROOT, env={**os.environ, **group, "RANK": str(rank), "OMP_NUM_THREADS": "1"}
        )
        for rank in range(SIZE)
    ]
    try:
        assert [process.wait(600) for process in ranks] == [0, 9, 0]
    finally:
        for process in ranks:
            process.kill()
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(SIZE)]


@pytest.mark.parametrize("name", scenarios.MODELS)
def test_ranks_give_the_likelihood_gradient_and_predictions_of_one_process(results, name):
    value, gradients, predictions, rows = scenarios.evaluate(name, range(SIZE))
    for rank, own in enumerate(results):
        assert_close(own[name][:3], (value, gradients, [predictions[rank]]), 1e-9)
        assert own[name][3] == pytest.approx(rows / SIZE, rel=0.15)
    assert sum(own[name][3] for own in results) == rows


@pytest.mark.parametrize("method", ["vecchia", "fitc", "vif"])
def test_ranks_give_the_fit_of_one_process(results, method):
    converged, objective, parameters, errors, points, *_ = scenarios.fit(method)
    first = results[0]["fits"][method]
    assert converged and first[0] and torch.equal(first[4], points)
    assert first[1] == pytest.approx(objective, abs=1e-7)
    assert_close(first[2:4], (parameters, errors), 1e-3)
    assert "first call intervals() on every rank" in first[5]
    for own in results[1:]:
        assert_close(own["fits"][method][1:3], first[1:3], 0)


def test_sums_of_any_length_reach_every_rank(results):
    for own in results:
        found, *rest = own["sums"]
        assert rest == [6, True, False]
        for length in (0, 3, 5000):
            expected = 3 * torch.arange(float(length)) + 3
            torch.testing.assert_close(found[length], [expected, expected.sum()])


def test_one_process_resumes_from_the_checkpoint_of_three(results, folder):
    converged, objective, *_, history = scenarios.fit("vecchia", checkpoint=folder / "fit.pt")
    before = results[0]["fits"]["vecchia"][-1]
    assert history[: len(before) - 1] == before[:-1]
    assert converged and [history[len(before) - 1], objective] == pytest.approx([before[-1]] * 2, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("other stations", ValueError, "very same data"),
        ("overlap", ValueError, "later span"),
        ("own inducing points", ValueError, "distributed.sts_kmeans"),
        ("two times", ValueError, "Use fewer"),
        ("stock objective", RuntimeError, "gpytorch_st.ExactMarginalLogLikelihood"),
        ("forecast objective", ValueError, 'objective="likelihood"'),
        ("simulate", ValueError, "on one rank"),
        ("one fails", NotPSDError, ""),
        ("one averages", distributed.RankError, "out of step"),
        ("out of step", distributed.RankError, "out of step"),
    ],
)
def test_a_mistake_is_the_same_error_on_every_rank(results, name, kind, words):
    for own in results:
        assert own["mistakes"][name][0] is kind and words in own["mistakes"][name][1]


def test_a_rank_that_dies_is_an_error_on_the_others(folder):
    for rank in (0, 2):
        kind, message = torch.load(folder / f"death-{rank}.pt", weights_only=False)
        assert kind is distributed.RankError and "lost contact" in message


@pytest.mark.parametrize("options", [{"ordering": "maxmin"}, {"neighbors": "conditional"}])
def test_options_that_need_all_rows_are_refused_in_one_process_already(options):
    with pytest.raises(ValueError, match="ordering must be|across ranks"):
        distributed.distribute(Model(*network(5, 5), gst.VecchiaKernel(gneiting(), **options)))


def test_scaling_by_a_ranks_own_rows_is_refused():
    model = Model(*network(5, 5), gst.VecchiaKernel(gneiting()), mean=torch.nn.BatchNorm1d(3))
    with pytest.raises(ValueError, match="mean_module would scale"):
        distributed.distribute(model)


def test_a_plain_kernel_is_refused():
    with pytest.raises(TypeError, match="VecchiaKernel"):
        distributed.distribute(Model(*network(5, 5), gneiting()))


def test_a_share_of_a_model_does_not_pass_for_the_whole():
    model = Model(*network(5, 5), gst.VecchiaKernel(gneiting()))
    model.covar_module.ranks = distributed.Ranks(0, 2)
    with pytest.raises(distributed.RankError, match="state_dict"):
        model.eval()(model.train_inputs[0][:2])


def test_torchrun_shares_the_periods_of_a_backtest_of_rain(tmp_path):
    rows = simulated_network(8, 40)
    rows = rows.assign(prcp=(rows["tmax"] - rows["tmax"].median()).clip(lower=0)).drop(columns="tmax")
    rows.to_csv(tmp_path / "rain.csv", index=False)
    start = f"{rows['date'].max() - pd.Timedelta(days=5):%Y-%m-%d}"
    arguments = [
        "backtest",
        str(tmp_path / "rain.csv"),
        "--target",
        "prcp",
        "--start",
        start,
        "--horizon",
        "1",
    ]
    arguments += ["--refit", "3", "--preset", "paper", "--num-neighbors", "5", "--out"]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", f"--master-port={free_port()}"]
    command = [sys.executable, *launch, "-m", "--", "gpytorch_st", *arguments, str(tmp_path / "two")]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and done.stderr.count("Wrote the scores") == 1, done.stderr
    assert cli.main([*arguments, str(tmp_path / "one")]) == 0
    one, two = (pd.read_csv(tmp_path / name / "scores.csv") for name in ("one", "two"))
    pd.testing.assert_frame_equal(one, two, rtol=1e-3)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_nccl(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import gpytorch_st as gst\n"
        "from tests.distributed.scenarios import MODELS\n"
        "gst.distributed.join()\n"
        "alone = gst.fit(MODELS['vif']().cuda(), max_iterations=0).objective\n"
        "model = gst.distributed.distribute(MODELS['vif']().cuda())\n"
        "assert abs(gst.fit(model, max_iterations=0).objective - alone) < 1e-8\n"
    )
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        f"--master-port={free_port()}",
        str(script),
    ]
    assert (
        subprocess.run([sys.executable, *launch], env={**os.environ, "PYTHONPATH": str(ROOT)}).returncode == 0
    )
