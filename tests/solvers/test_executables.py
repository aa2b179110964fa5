"""How the answers of BARON, Couenne and an old Ipopt are read, from stand-ins that reply as those do."""

import os
import signal

import pyomo.core as pyo
import pytest

from tdopt.solvers.profile import Choice
from tdopt.solvers.solver import Solver
from tests.cli.running import run

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-ins are shell scripts")


def program(folder, name, script):
    path = folder / name
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return Solver(Choice(name, executable=str(path)))


def bowl():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1), initialize=0.9)
    model.objective = pyo.Objective(expr=1 + (model.x - 0.25) ** 4)
    return model


def solution(message, code):
    """A command that writes the point 0.25 in AMPL's format."""
    return rf"printf '{message}\n\nOptions\n3\n1\n1\n0\n0\n0\n1\n1\n0.25\nobjno 0 {code}\n' > model.sol"


@pytest.mark.parametrize("role", ["fit", "point", "full"])
def test_a_solver_that_always_fails_ends_the_run(role, tmp_path, capfd, pytestconfig):
    broken = program(tmp_path, "ipopt", "exit 1").choice.executable
    (profile := tmp_path / "broken.yaml").write_text(
        f"roles: {{{role}: {{solver: ipopt, executable: {broken}}}}}"
    )
    problem = pytestconfig.rootpath / "models" / "michaelis_menten.yaml"
    done = run(capfd, "solve", problem, f"--profile={profile}", "--method=blankenship-falk", "--no-proof")
    assert (done.code, done.out) == (3, "")
    assert "ipopt fail" in done.err and "it wrote no solution" in done.err


def test_an_old_ipopt_gets_a_time_limit_that_it_knows(tmp_path):
    refuse = """case "$*" in *max_wall_time*) echo 'Unknown keyword "max_wall_time"'; exit 1;; esac"""
    script = f'echo "$*" > {tmp_path}/sent\n{refuse}\n{solution("Optimal Solution Found", 0)}'
    assert program(tmp_path, "ipopt", script).solve(bowl(), time_limit=30).objective == 1
    assert "max_cpu_time=30" in (tmp_path / "sent").read_text()


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Search Direction becomes Too Small.", ("locally_optimal", 1)),
        ("Restoration Phase Failed.", ("failed", None)),
    ],
)
def test_a_step_too_small_is_a_success_as_in_the_bundled_ipopt(message, expected, tmp_path):
    outcome = program(tmp_path, "ipopt", solution(f"Ipopt 3.11.9: {message}", 500)).solve(bowl())
    assert (outcome.termination, outcome.objective) == expected


def test_couenne_is_interrupted_at_the_time_limit_and_keeps_its_point(tmp_path):
    script = f"""
        stop() {{ {solution("couenne: Optimization interrupted by user.", 422)}; echo "$BOUNDS"; exit; }}
        BOUNDS='Lower bound: 0.5 Upper bound: 1'
        trap stop INT
        while :; do sleep 0.02; done"""
    # In a background job Ctrl-C is ignored, and a shell that inherits this cannot trap it. Couenne can.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        outcome = program(tmp_path, "couenne", script).solve(bowl(), time_limit=0.5)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (outcome.termination, outcome.objective) == ("time_limit", 1)
    assert outcome.bound == pytest.approx(0.5, abs=1e-4)


def test_couenne_gets_the_settings_with_which_it_closes_its_gap():
    assert {"feas_tolerance": 1e-7, "aggressive_fbbt": "no"}.items() <= Solver(
        Choice("couenne")
    ).options().items()


BARON_RESULT = """
                         *** Normal completion ***

 >>> Preprocessing found feasible solution
 >>> Objective value is:           1.0
 >>> Corresponding solution vector is:
 >>> Variable no.              Value
 >>>       1             1.0
 >>>       2             0.25

 >>> No dual information is available

The best solution found is:

  variable    xlo    xbest    xup
  ONE_VAR_CONST__ 0 1 1
  x1 0 0.25 1

"""


@pytest.mark.parametrize(
    ("statuses", "termination", "bound"),
    [("1 1", "optimal", 0.5), ("1 4", "locally_optimal", None), ("5 4", "locally_optimal", None)],
)
def test_barons_feasible_point_is_kept_and_only_a_proved_one_has_a_bound(
    statuses, termination, bound, tmp_path
):
    (tmp_path / "result").write_text(BARON_RESULT)
    script = rf"""
        echo BARON version 25.1.1
        named() {{ sed -n "s/^$1: \"\(.*\)\";/\1/p" "$2"; }}
        cp {tmp_path}/result "$(named ResName "$1")"
        echo "problem 1 2 1 2 0.5 1.0 {statuses} 0 1 1 1 0.1 0.1" > "$(named TimName "$1")"
    """
    outcome = program(tmp_path, "baron", script).solve(bowl())
    assert (outcome.termination, outcome.objective, outcome.bound) == (termination, 1, bound)
