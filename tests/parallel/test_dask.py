"""A Dask cluster of two processes on loopback."""

import json
import os
import signal
import socket

import numpy as np
import pytest

import tdopt
from tdopt.parallel.executors import executor_for
from tdopt.parallel.workers import Workers
from tests.cli.running import run

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=60, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def answer(result):
    return result["value"], result["design"], result["fits"]


def test_the_command_gives_the_serial_design_on_a_scheduler_and_with_jobs(client, capfd, pytestconfig):
    command = ["solve", pytestconfig.rootpath / "models" / "sigmoid_bayesian.yaml", "--no-proof", "--json"]
    serial = json.loads(run(capfd, *command).out)
    for option in (f"--scheduler={client.scheduler.address}", "--jobs=2"):
        assert answer(json.loads(run(capfd, *command, option).out)) == answer(serial)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_compare_runs_its_rows_on_the_cluster(client, pytestconfig):
    example = pytestconfig.rootpath / "models" / "michaelis_menten.yaml"
    (row,) = tdopt.compare(example, methods="auto", executor=client).rows
    assert row.value == pytest.approx(1.185445e-3, rel=1e-6)


def test_a_solve_survives_the_loss_of_a_worker(client, tmp_path):
    mark, caller = tmp_path / "lost", os.getpid()

    def rival(x, V, K):
        if os.getpid() != caller and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return V * x / (K + x)

    models = {
        "modified": tdopt.Model("x/(1 + x) + F*x", {"F": 0.1}, prior={"F": np.linspace(0.05, 0.15, 4)}),
        "plain": tdopt.BlackBox(rival, {"V": (0.001, 5), "K": (0.001, 5)}, vectorized=True),
    }
    problem = tdopt.Problem({"x": tdopt.Levels([0.4, 1, 2.6, 5])}, models)
    result = tdopt.solve(problem, executor=client.get_executor())
    assert mark.exists() and result.converged
    assert answer(result.to_dict()) == answer(tdopt.solve(problem).to_dict())


def test_a_task_that_kills_every_worker_is_a_clear_error(client):
    def allow(dask_scheduler, failures):
        dask_scheduler.allowed_failures = failures

    client.run_on_scheduler(allow, failures=0)
    with pytest.raises(tdopt.SolverError, match="workers were lost"):
        Workers(client).map(lambda _, item: os.kill(os.getpid(), signal.SIGKILL), None, [1])
    client.run_on_scheduler(allow, failures=3)


def test_a_scheduler_that_does_not_answer_exits_3(capfd, monkeypatch, pytestconfig):
    monkeypatch.setattr("tdopt.parallel.executors._CONNECTION_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        done = run(capfd, "solve", pytestconfig.rootpath / "models" / "sigmoid.yaml", "--scheduler", address)
    assert done.code == 3 and done.err.startswith(f"tdopt: no Dask scheduler answers at '{address}'")


@pytest.mark.parametrize("address", ["", "nonsense://127.0.0.1:1", "tcp://127.0.0.1:port", "127.0.0.1"])
def test_a_malformed_address_is_bad_input(address):
    with pytest.raises(tdopt.InputError, match="tcp://HOST:PORT"), executor_for(scheduler=address):
        pass
