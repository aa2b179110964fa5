"""Executables that speak AMPL's protocol: Couenne, Ipopt, or any that a profile names."""

import os
import re
import shutil
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyomo.environ  # noqa: F401  (the writer needs Pyomo's plugins)
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter

from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import Termination
from tdopt.solvers.refusals import bad_option, not_installed
from tdopt.solvers.task import OVERRAN, Answer, Task

# By the hundreds of AMPL's solve code.
_TERMINATIONS: dict[int, Termination] = {
    0: "optimal",
    1: "locally_optimal",
    2: "infeasible",
    3: "unbounded",
    4: "iteration_limit",
}
_PRINTED_ERROR = 5e-6  # of Couenne's bounds, which have six digits


def version(backend: Backend) -> str:
    """The version that the executable prints, if it does."""
    try:
        printed = _call([_path(backend), "-v"], None, 5)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    number = re.search(r"\d+(\.\d+)+", printed)
    return f"{Path(_path(backend)).stem} {number[0]}" if number else ""


def run(backend: Backend, task: Task) -> Answer:
    """Write the model in a folder of its own, run the executable there and read its solution."""
    began = time.monotonic()
    with TemporaryDirectory(prefix="tdopt-") as name:
        folder = Path(name)
        task.load(task.start)
        with open(folder / "model.nl", "w", newline="\n") as file:
            written = NLWriter().write(task.model, file, linear_presolve=False, scale_model=False)
        options = {name: _word(setting) for name, setting in task.options.items()}
        command = [_path(backend), "model.nl", "-AMPL"]
        if backend.name == "couenne":  # it reads options from this file alone
            (folder / "couenne.opt").write_text("".join(f"{key} {word}\n" for key, word in options.items()))
        else:
            command += [f"{key}={word}" for key, word in options.items()]
        try:
            log = _call(command, folder, task.deadline)
        except subprocess.TimeoutExpired:
            return OVERRAN
        if unknown := re.search(r"(?i)unknown keyword.*", log):
            raise bad_option(backend, unknown[0])
        if not (folder / "model.sol").exists():
            return Answer("failed", message=f"it wrote no solution: {' '.join(log.split())[-300:]}")
        with open(folder / "model.sol") as file:
            solution = parse_asl_sol_file(file)

    termination = _TERMINATIONS.get(solution.solve_code // 100, "failed")
    late = task.time_limit is not None and time.monotonic() - began >= task.time_limit
    if termination == "iteration_limit" and late:
        termination = "time_limit"
    has_point = bool(solution.primals) and termination not in ("failed", "infeasible", "unbounded")
    if has_point:
        for variable, number in zip(written.variables, solution.primals, strict=True):
            variable.set_value(number, skip_validation=True)
        has_point = task.is_feasible(1e-6) or termination in ("optimal", "locally_optimal")
    bound = _printed_bound(backend, task, log) if has_point else None
    return Answer(termination, has_point, bound, " ".join(solution.message.split()))


def _path(backend: Backend) -> str:
    path = shutil.which(backend.executable or backend.target)
    if path is None:
        raise not_installed(backend)
    return os.path.abspath(path)


def _call(command: list[str], folder: Path | None, seconds: float | None) -> str:
    return subprocess.run(
        command,
        cwd=folder,
        timeout=seconds,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ).stdout


def _word(setting: Any) -> str:
    return ("yes" if setting else "no") if isinstance(setting, bool) else str(setting)


def _printed_bound(backend: Backend, task: Task, log: str) -> float | None:
    """The protocol carries no bound, but Couenne prints one. It hides a gap that it was allowed."""
    printed = re.search(r"Lower bound:\s+(\S+)\s+Upper bound:\s+(\S+)", log)
    if backend.name != "couenne" or not printed:
        return None
    low, high, objective = float(printed[1]), float(printed[2]), task.objective()
    gap = max(abs(high - low), backend.allowed_gap(task.options, objective))
    return objective - task.sign * (gap + _PRINTED_ERROR * (abs(low) + abs(high)))
