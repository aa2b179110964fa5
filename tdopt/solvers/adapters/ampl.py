"""Executables that speak AMPL's protocol: Couenne, Ipopt, or any that a profile names."""

import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pyomo.environ  # noqa: F401  (the writer needs Pyomo's plugins)
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.repn.plugins.nl_writer import NLWriter

from tdopt.solvers.backends import Backend
from tdopt.solvers.outcome import FAILURES, Termination
from tdopt.solvers.refusals import bad_option, not_installed
from tdopt.solvers.tally import inside_solver
from tdopt.solvers.task import FEASIBLE, OVERRAN, Answer, Task, word

# By the hundreds of AMPL's solve code.
_TERMINATIONS: dict[int, Termination] = {
    0: "optimal",
    1: "locally_optimal",
    2: "infeasible",
    3: "unbounded",
    4: "iteration_limit",
}
_PRINTED_ERROR = 5e-6  # of Couenne's bounds, which have six digits
_VERSION_SECONDS = 5
#: Ipopt's words for a point that it cannot improve within rounding. It gives them a failure's code.
_TINY_STEP = "search direction becomes too small"


def version(backend: Backend) -> str:
    """The version that the executable prints, if it does."""
    try:
        printed = _call([_path(backend), "-v"], None, _VERSION_SECONDS)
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
        options = {name: word(setting) for name, setting in task.options.items()}
        command = [_path(backend), "model.nl", "-AMPL"]
        if backend.name == "couenne":  # it reads options from this file alone
            (folder / "couenne.opt").write_text("".join(f"{key} {text}\n" for key, text in options.items()))
        else:
            command += [f"{key}={text}" for key, text in options.items()]
        # Couenne counts processor seconds, and at least 1. Interrupted, it still writes its best point.
        interrupt = task.time_limit if backend.name == "couenne" and os.name == "posix" else None
        try:
            with inside_solver():
                log = _call(command, folder, task.deadline, interrupt)
        except subprocess.TimeoutExpired:
            return OVERRAN
        if unknown := re.search(r"(?i)unknown keyword.*", log):
            raise bad_option(backend, unknown[0])
        late = task.time_limit is not None and time.monotonic() - began >= task.time_limit
        if not (folder / "model.sol").exists():
            if late:
                return OVERRAN
            last_words = " ".join(log.split())[-300:]
            return Answer("failed", message="it wrote no solution" + (last_words and f": {last_words}"))
        with open(folder / "model.sol") as file:
            solution = parse_asl_sol_file(file)

    message = " ".join(solution.message.split())
    termination = _TERMINATIONS.get(solution.solve_code // 100, "failed")
    is_claimed = termination in ("optimal", "locally_optimal")
    if _TINY_STEP in message.lower():
        termination = "locally_optimal"
    elif termination == "iteration_limit" and (late or "cpu time" in message.lower()):
        termination = "time_limit"
    has_point = bool(solution.primals) and termination not in FAILURES
    if has_point:
        for variable, number in zip(written.variables, solution.primals, strict=True):
            variable.set_value(number, skip_validation=True)
        has_point = is_claimed or task.is_feasible(FEASIBLE)
    return Answer(termination, has_point, _printed_bound(backend, task, log) if has_point else None, message)


def _path(backend: Backend) -> str:
    path = shutil.which(backend.executable or backend.target)
    if path is None:
        raise not_installed(backend)
    return os.path.abspath(path)


def _call(
    command: list[str], folder: Path | None, seconds: float | None, interrupt: float | None = None
) -> str:
    """What the program prints. It gets a Ctrl-C at ``interrupt``, and is killed after ``seconds``."""
    with subprocess.Popen(
        command,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    ) as process:
        try:
            if interrupt is not None and seconds is not None:
                with suppress(subprocess.TimeoutExpired):
                    return process.communicate(timeout=interrupt)[0]
                process.send_signal(signal.SIGINT)
                seconds -= interrupt
            return process.communicate(timeout=seconds)[0]
        finally:
            process.kill()


def _printed_bound(backend: Backend, task: Task, log: str) -> float | None:
    """The protocol carries no bound, but Couenne prints one. It hides a gap that it was allowed."""
    printed = re.search(r"Lower bound:\s+(\S+)\s+Upper bound:\s+(\S+)", log)
    if backend.name != "couenne" or not printed:
        return None
    low, high, objective = float(printed[1]), float(printed[2]), task.objective()
    gap = max(abs(high - low), backend.allowed_gap(task.options, objective))
    return objective - task.sign * (gap + _PRINTED_ERROR * (abs(low) + abs(high)))
