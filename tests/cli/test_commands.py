import json
import shutil
from functools import partial
from pathlib import Path

import pytest

import tdopt
from tests.cli.running import run

FILE = "michaelis_menten.yaml"


@pytest.fixture
def command(capfd, tmp_path, monkeypatch, pytestconfig):
    shutil.copy(pytestconfig.rootpath / "models" / FILE, tmp_path)
    monkeypatch.chdir(tmp_path)
    return partial(run, capfd)


def test_solve_prints_a_table_and_what_was_proved(command):
    done = command("solve", FILE)
    assert (done.code, done.err) == (0, "")
    assert "0.3906" in done.out and "T = 0.00118544" in done.out and "Proved: at least 99.99" in done.out


def test_json_is_alone_and_is_what_is_saved(command):
    done = command("solve", FILE, "--json", "--no-proof", "--output", "result.json")
    printed = json.loads(done.out)
    assert printed == tdopt.load_result("result.json").to_dict()
    assert (printed["format"], printed["status"], printed["proof"]) == (1, "converged", None)
    assert printed["value"] == pytest.approx(1.185445e-3, rel=1e-6)
    assert printed["design"][0] == {
        "point": {"x": pytest.approx(0.3848, abs=1e-3)},
        "weight": pytest.approx(0.3906, abs=1e-3),
    }


@pytest.mark.parametrize(
    ("limit", "status"), [("--max-iterations=2", "iteration_limit"), ("--time-limit=1e-6", "time_limit")]
)
def test_a_limit_exits_1_with_the_best_design(command, limit, status):
    done = command("solve", FILE, "--method", "vdm", "--no-proof", "--json", limit)
    assert (done.code, json.loads(done.out)["status"]) == (1, status)
    assert sum(each["weight"] for each in json.loads(done.out)["design"]) == pytest.approx(1)


def test_options_outrank_the_profile(command):
    Path("mine.yaml").write_text("settings: {method: vdm, max_iterations: 1, proof: false}")
    assert json.loads(command("solve", FILE, "--profile=mine.yaml", "--json").out)["method"] == "vdm"
    done = command("solve", FILE, "--profile=mine.yaml", "--json", "--method=auto", "--max-iterations=50")
    assert done.code == 0 and json.loads(done.out)["proof"] is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve michaelis_mentem.yaml", "Did you mean 'michaelis_menten.yaml'"),
        (f"solve {FILE} --method vmd", "Did you mean 'vdm'"),
        (f"solve {FILE} --profile globl", "Did you mean 'global'"),
        (f"solve {FILE} --solver glpk", "ROLE=NAME"),
        (f"solve {FILE} --solver weight=glpk", "Did you mean 'weights'"),
        (f"solve {FILE} --solver fit=scip --solver fit=ipopt", "names both"),
        (f"solve {FILE} --solver fit=highs", "These can:"),
        (f"solve {FILE} --tolerance nan", "finite number"),
        (f"solve {FILE} --time-limit 0", "above 0"),
        (f"solve {FILE} --jobs 0", "at least 1"),
        (f"solve {FILE} --jobs 2 --scheduler unused", "not both"),
        (f"solve {FILE} --output nowhere/result.json", "does not exist"),
        (f"solve {FILE} --frobnicate", "--frobnicate"),
        (f"compare {FILE} --methods auto,dete", "Did you mean 'dette'"),
        (f"compare {FILE} --methods ,", "at least one method"),
        (f"compare {FILE} --output rows.txt", "must end in one of"),
        ("examples sigmod", "Did you mean 'sigmoid'"),
    ],
)
def test_bad_input_exits_2_with_the_cause(command, arguments, cause):
    done = command(*arguments.split())
    assert (done.code, done.out) == (2, "")
    assert cause in done.err and "Traceback" not in done.err


def test_an_error_in_the_file_gives_its_line(command):
    Path(FILE).write_text(Path(FILE).read_text().replace("factors:", "factor:"))
    assert command("solve", FILE).err.startswith(f"{FILE}:2: unknown key 'factor'")


def test_a_missing_solver_exits_3_with_advice(command):
    Path("mine.yaml").write_text("roles: {weights: {solver: glpk, executable: no-such-program}}")
    done = command("solve", FILE, "--profile", "mine.yaml", "--json")
    assert (done.code, done.out) == (3, "")
    assert "glpk is not installed" in done.err and "To get it" in done.err


def test_a_bug_is_named_as_one_without_a_traceback(command, monkeypatch):
    monkeypatch.setattr("tdopt.api.solve_problem", lambda *_: 1 / 0)
    done = command("solve", FILE)
    assert done.code == 3 and "internal error, ZeroDivisionError" in done.err and "Traceback" not in done.err


@pytest.mark.parametrize("target", ["sigmoid_bayesian.yaml", "sigmoid_prior.csv", "mine.yaml", "base.yaml"])
@pytest.mark.parametrize(("name", "option"), [("solve", "--profile"), ("compare", "--profiles")])
def test_no_input_is_overwritten(command, name, option, target):
    command("examples", "sigmoid_bayesian")
    Path("mine.yaml").write_text("extends: base.yaml")
    Path("base.yaml").write_text("format: 1")
    before = Path(target).read_bytes()
    done = command(name, "sigmoid_bayesian.yaml", option, "mine.yaml", "--output", f"./{target}")
    assert done.code == 2 and "would overwrite the input" in done.err
    assert Path(target).read_bytes() == before


def test_examples_are_listed_and_copied_with_their_tables(command):
    assert "Michaelis-Menten with and without a linear term" in command("examples").out
    assert command("examples", "sigmoid_bayesian").code == 0
    assert tdopt.load("sigmoid_bayesian.yaml").source.tables == ("sigmoid_prior.csv",)
    assert "already here" in command("examples", "sigmoid_bayesian.yaml").out


def test_an_edited_example_is_kept(command):
    Path("sigmoid_prior.csv").write_text("mine")
    assert command("examples", "sigmoid_bayesian").code == 2
    assert Path("sigmoid_prior.csv").read_text() == "mine" and not Path("sigmoid_bayesian.yaml").exists()


def test_solvers_gives_each_backends_state(command):
    states = {each["name"]: each for each in json.loads(command("solvers", "--json").out)["solvers"]}
    assert states["highs"]["state"] == "ready" and "weights" in states["highs"]["roles"]
    assert all(bool(each["advice"]) == (each["state"] != "ready") for each in states.values())
    assert set(states) <= set(command("solvers").out.split())


def test_version(command):
    assert command("--version") == (0, f"tdopt {tdopt.__version__}\n", "")
