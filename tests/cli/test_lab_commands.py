import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.cli.running import run
from tests.lab.enzyme import modified

SHIPPED = Path(__file__).parents[2] / "models/michaelis_menten.yaml"


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("enzyme.yaml").write_text(SHIPPED.read_text() + "noise: {sd: 0.05}\n")
    return "enzyme.yaml"


def test_from_plan_to_verdict_and_on(problem, capfd):
    plan = json.loads(run(capfd, "plan", problem, "--power", 0.9, "--output", "runs.csv", "--json").out)
    header, *rows = Path("runs.csv").read_text().splitlines()
    settings = [float(row.split(",")[1]) for row in rows]
    assert header == "run,x,y"
    assert Counter(settings) == {each["point"]["x"]: each["count"] for each in plan["runs"]}
    assert settings != sorted(settings)
    evaluation = json.loads(run(capfd, "evaluate", problem, "runs.csv", "--json").out)
    assert (evaluation["value"], evaluation["efficiency"]) == pytest.approx(
        (plan["value"], plan["efficiency"])
    )

    for seed in (0, 1):
        assert run(capfd, "plan", problem, "--runs", 23, "--seed", seed, "-o", "runs.csv").code == 0
        assert (Path("runs.csv").read_text().splitlines()[1:] == rows) == (seed == 0)

    filled = "\n".join([header, *(f"{row}{modified(x)}" for row, x in zip(rows, settings, strict=True))])
    Path("runs.csv").write_text(filled)
    done = run(capfd, "analyze", problem, "runs.csv", "--report", "analysis.html")
    assert (done.code, "The data favour 'modified'" in done.out) == (0, True)
    assert "The data favour" in Path("analysis.html").read_text("utf-8")
    assert "28 with those already made" in run(capfd, "plan", problem, "--runs", 5, "--data", "runs.csv").out
    refused = run(capfd, "plan", problem, "--runs", 5, "--output", "runs.csv")
    assert (refused.code, "already holds measurements" in refused.err) == (2, True)
    assert Path("runs.csv").read_text() == filled


def test_report(problem, capfd):
    run(capfd, "solve", problem, "--no-proof", "--output", "result.json")
    assert run(capfd, "report", "result.json").code == 0
    assert Path("result.html").read_text("utf-8").startswith("<!doctype html>")


def test_plan_needs_a_size(problem, capfd):
    done = run(capfd, "plan", problem)
    assert (done.code, "either --runs N or --power P" in done.err) == (2, True)


def test_planning_and_analysing_import_neither_scipy_nor_matplotlib(problem):
    code = (
        "import sys, tdopt; p = tdopt.load('enzyme.yaml'); str(tdopt.plan(p, 24));"
        "str(tdopt.analyze(p, {'x': [1, 2, 3], 'y': [1, 1, 1]}));"
        "print([name for name in ('scipy', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


def test_a_budget_with_limits_and_a_simulation(problem, capfd):
    Path(problem).write_text(Path(problem).read_text() + "cost: 1 + x\n")
    limits = ("--time-limit", 600, "--tolerance", 1e-4)
    done = run(capfd, "plan", problem, "--budget", 50, "--simulate", 5, "-o", "runs.csv", "--json", *limits)
    plan = json.loads(done.out)
    assert (done.code, 49 < plan["cost"] <= 50, plan["simulation"][1]["experiments"]) == (0, True, 5)
    evaluation = json.loads(run(capfd, "evaluate", problem, "runs.csv", "--json", *limits).out)
    assert evaluation["value"] == pytest.approx(plan["value"])
