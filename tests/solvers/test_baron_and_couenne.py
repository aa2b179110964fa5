"""What BARON and Couenne are sent, seen by a stand-in program that keeps its files and solves nothing."""

import os
import re
import sys

import pytest

import tdopt
from tdopt.errors import InputError
from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver
from tests.solvers.backends_here import POUNCE, ready
from tests.solvers.subproblems_here import SUBPROBLEMS, problem

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-in is a shell script")


def stand_in(folder, name, script):
    path = folder / name
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return Solver(Choice(name, executable=str(path), time_limit=7, gap=0.01, threads=2, options={"mine": 3}))


@pytest.mark.parametrize("kind", SUBPROBLEMS)
def test_baron_gets_a_whole_model_and_its_own_options(kind, tmp_path):
    keep = f'grep -q MaxTime "$1" && [ ! -e {tmp_path}/sent ] && cp "$1" {tmp_path}/sent'
    script = f"{keep}\necho BARON version 25.1.1"
    model = SUBPROBLEMS[kind][2]()
    assert stand_in(tmp_path, "baron", script).solve(model).termination == "failed"
    sent = (tmp_path / "sent").read_text()
    options = dict(re.findall(r"^(\w+): (.*);$", sent.partition("}")[0], re.M))
    assert [float(options[name]) for name in ("MaxTime", "EpsR", "Threads", "mine")] == [7, 0.01, 2, 3]
    assert f"OBJ: {'minimize' if kind == 'fit' else 'maximize'}" in sent
    assert ("BINARY_VARIABLES" in sent) == (kind == "point on levels")
    # BARON's guarantee holds only if every variable is bounded.
    declared = re.findall(r"\w+", " ".join(re.findall(r"^(?:POSITIVE_)?VARIABLES (.*);", sent, re.M)))
    bounded = re.findall(r"^(\w+):", sent.partition("UPPER_BOUNDS{")[2].partition("}")[0], re.M)
    assert set(declared) - {"ONE_VAR_CONST__"} <= set(bounded)
    assert not re.search(r"np\.|\bnan\b|\binf\b", sent)


@pytest.mark.parametrize("kind", SUBPROBLEMS)
def test_couenne_gets_an_nl_file_and_its_own_options(kind, tmp_path):
    script = f"[ -e {tmp_path}/model.nl ] || cp model.nl couenne.opt {tmp_path}"
    assert stand_in(tmp_path, "couenne", script).solve(SUBPROBLEMS[kind][2]()).termination == "failed"
    options = dict(line.split() for line in (tmp_path / "couenne.opt").read_text().splitlines())
    assert [float(options[name]) for name in ("time_limit", "allowable_fraction_gap", "mine")] == [7, 0.01, 3]
    sent = (tmp_path / "model.nl").read_text()
    assert sent.startswith("g3") and re.search(rf"^O0 {int(kind != 'fit')}", sent, re.M)
    discrete = sum(map(int, sent.splitlines()[6].split()[:5]))
    assert discrete == (4 if kind == "point on levels" else 0)


def test_couennes_route_reads_a_real_solution_and_the_printed_bound(tmp_path):
    ready("pounce")
    script = f'{POUNCE} "$@"\necho "Lower bound: 0.5"\necho "Upper bound: 0.75"'
    model = SUBPROBLEMS["fit"][2]()
    outcome = stand_in(tmp_path, "couenne", script).solve(model)
    assert model.value() == pytest.approx(SUBPROBLEMS["fit"][3](), rel=1e-5)
    assert outcome.bound == pytest.approx(outcome.objective - 0.25, abs=1e-4)


def test_an_executable_that_hangs_is_stopped_by_force(tmp_path):
    solver = stand_in(tmp_path, "couenne", f"exec {sys.executable} -c 'import time; time.sleep(600)'")
    assert solver.solve(SUBPROBLEMS["fit"][2](), time_limit=0.01).termination == "time_limit"


def test_baron_with_a_sine_is_refused_before_the_run():
    with pytest.raises(InputError, match=r"baron cannot handle 'sin'.*These can:.*'scip'"):
        tdopt.solve(problem(reference="sin(x)"), solvers={"point": "baron"})
