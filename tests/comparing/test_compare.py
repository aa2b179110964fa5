import csv
import json
import os
import signal
import threading
import time
from dataclasses import replace

import cloudpickle
import pytest

import tdopt
from tdopt.comparing.row import Row
from tdopt.comparing.table import ComparisonTable
from tdopt.parallel.subprocess import Crashed, Overran, Stop, call_apart
from tdopt.results.findings import SolverUse
from tests.cli.running import run


@pytest.fixture(scope="module")
def example(pytestconfig):
    return pytestconfig.rootpath / "models" / "michaelis_menten.yaml"


def test_rows_are_rescored_and_failures_give_their_reason(example, tmp_path, capfd):
    absent = tmp_path / "absent.yaml"
    absent.write_text("roles: {weights: {solver: glpk, executable: no-such-program}}")
    outputs = [f"--output={tmp_path}/rows.{suffix}" for suffix in ("csv", "svg")]
    options = ["--methods=2-adapt-md,disc-md", f"--profiles=paper-open,{absent}", "--jobs=2", "--json"]
    done = run(capfd, "compare", example, *options, *outputs)
    assert (done.code, done.err) == (0, "")
    solved, unavailable, refused, _ = rows = json.loads(done.out)["rows"]
    assert [row["status"] for row in rows] == ["converged", "unavailable", "refused", "refused"]
    assert solved["value"] == pytest.approx(solved["reported_value"], rel=1e-6)
    assert solved["gap"] == pytest.approx(1 - solved["value"] / 1.185445e-3, abs=1e-6)
    assert solved["accuracy"] >= 1.185445e-3 - solved["value"]
    assert solved["support"] == 3 and solved["solvers"]["weights"]["seconds"] > 0
    weights = solved["solvers"]["weights"]
    assert 0 < weights["solving_seconds"] == pytest.approx(weights["seconds"] - weights["building_seconds"])
    assert "\nglpk is not installed" in unavailable["reason"] and unavailable["value"] is None
    assert "finite space" in refused["reason"]
    with open(tmp_path / "rows.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert float(first["value"]) == solved["value"]
    assert float(first["weights_solving_seconds"]) == weights["solving_seconds"]
    assert "2-adapt-md, paper-open" in (tmp_path / "rows.svg").read_text()


def test_a_crash_and_a_hang_cost_one_row_each(example, monkeypatch):
    def against(simulator):
        models = {"true": tdopt.BlackBox(simulator, responses="y"), "line": tdopt.Model("a*x", {"a": (0, 1)})}
        return tdopt.Problem({"x": (0, 1)}, models)

    monkeypatch.setattr("tdopt.comparing.compare._GRACE", 0.1)
    crash = against(lambda x: os.kill(os.getpid(), signal.SIGKILL))
    assert [row.status for row in tdopt.compare([crash, example], methods="auto", jobs=2).rows] == [
        "crashed",
        "converged",
    ]
    standings = tdopt.compare(against(lambda x: time.sleep(600)), methods="auto", time_limit=0.5)
    assert standings.rows[0].status == "killed" and "was killed after" in str(standings)


def test_ctrl_c_keeps_the_finished_rows(example):
    def interrupt(done, total):
        raise KeyboardInterrupt

    standings = tdopt.compare(example, methods=["auto", "vdm"], progress=interrupt)
    assert standings.interrupted
    assert [row.status for row in standings.rows] == ["converged", "interrupted"]
    assert standings.rows[0].value == pytest.approx(1.185445e-3, rel=1e-6)


def test_a_process_that_exits_or_is_stopped_says_so():
    with pytest.raises(Crashed, match="exited with code 7"):
        call_apart(cloudpickle.dumps(lambda: os._exit(7)), 60, Stop())
    (stop := Stop()).set()
    with pytest.raises(Overran):
        call_apart(cloudpickle.dumps(lambda: threading.Event().wait()), 60, stop)


def test_the_table_splits_a_roles_time_and_gives_each_missing_solver_a_line(pytestconfig):
    result = tdopt.load_result(pytestconfig.rootpath / "tests" / "fixtures" / "result-format-1.json")
    result = replace(result, solvers={"fit": SolverUse("ipopt", "3", 9, 1.75, 0.5, 1.25)})
    missing = Row("p", "auto", "other", "unavailable", "none is ready.\nbaron is absent.\ncouenne is absent.")
    text = str(ComparisonTable((Row("p", "auto", "mine", "converged", result=result), missing)))
    assert "0.50+1.25" in text and "\n  baron is absent.\n  couenne is absent.\n" in text


def test_names_stay_text_in_the_table_and_the_plot(tmp_path, pytestconfig):
    result = tdopt.load_result(pytestconfig.rootpath / "tests" / "fixtures" / "result-format-1.json")
    row = Row("=1+1 $\\nope$", "auto", "@mine $\\nope$", "converged", result=result)
    standings = ComparisonTable((row, replace(row, profile="other")))
    standings.save(tmp_path / "rows.csv")
    standings.save(tmp_path / "rows.png")
    assert (tmp_path / "rows.csv").read_text().splitlines()[1].startswith("'=1+1 $\\nope$,auto,'@mine")
