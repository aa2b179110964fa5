"""``make bench``, or some of it: ``python -m benchmarks.run rodd growth``. Prints Markdown tables."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measure import Measurement, command_seconds, measure, print_table
from benchmarks.problems import OPTIMA, ROOT
from tdopt.methods.table import METHODS

Rows = Iterator[list[str]]
_LIMIT = 20
_SMALL = ("michaelis_menten", "sigmoid", "richards_logistic", "dose_response")
_WITH_PRIORS = ("sigmoid_bayesian", "dose_response_bayesian")


def _error(name: str, value: float) -> str:
    return f"{abs(value / OPTIMA[name] - 1):.0e}"


def _cell(name: str, found: Measurement) -> str:
    if found.status == "refused":
        return "–"
    mark = "" if found.status == "converged" else " †"
    return f"{found.seconds:.2f} s{mark}, {_error(name, found.value)}"


def methods() -> None:
    """Every method on the paper's two problems, and on one with a prior."""

    def rows() -> Rows:
        for name in ("michaelis_menten", "reaction", "sigmoid_bayesian"):
            found = {method: measure(name, method=method, time_limit=_LIMIT) for method in METHODS}
            yield [name, *(_cell(name, each) for each in found.values())]

    print_table("Methods: time and relative error", ["problem", *METHODS], rows())
    print(f"\n† stopped at {_LIMIT} s or by another limit. – refused.")


def proofs() -> None:
    """The default settings, proof included."""
    found = ((name, measure(name, proof=True)) for name in OPTIMA)
    rows = ([name, f"{m.seconds:.2f}", f"{m.proved:.5f}" if m.proved else "none"] for name, m in found)
    print_table("With the proof", ["problem", "seconds", "proved efficiency"], rows)


def rodd() -> None:
    """Both at their default settings, but for tdopt's proof, which rodd has no counterpart of."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(rodd)"], capture_output=True).returncode
    ):
        print("\nR with the package rodd is not installed, so rodd is left out.")
        return
    ratios = {}

    def rows() -> Rows:
        for name in (*_SMALL, *_WITH_PRIORS):
            command = ["Rscript", "benchmarks/rodd.R", name]
            printed = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
            (value, seconds), ours = map(float, printed.split()[-2:]), measure(name)
            ratios[name] = seconds / ours.seconds
            errors = _error(name, ours.value), _error(name, value)
            yield [name, f"{ours.seconds:.3f}", f"{seconds:.3f}", f"{ratios[name]:.1f}", *errors]

    print_table(
        "Beside rodd", ["problem", "auto, s", "rodd, s", "ratio", "error of auto", "error of rodd"], rows()
    )
    small, priors = (geometric_mean(ratios[name] for name in group) for group in (_SMALL, _WITH_PRIORS))
    print(f"\nThe geometric mean of the ratios is {small:.1f} without priors and {priors:.1f} with them.")


def growth() -> None:
    """Tenfold sizes, large models, and a black box."""

    def rows() -> Rows:
        for family in (
            ("candidates:1000", "candidates:10000", "candidates:100000"),
            ("prior:1000", "prior:10000"),
            ("six_factors",),
            ("network",),
            ("black_box",),
        ):
            smaller = None
            for name in family:
                found = measure(name)
                grown = (
                    f"{found.seconds / smaller.seconds:.1f}, {found.megabytes / smaller.megabytes:.1f}"
                    if smaller
                    else ""
                )
                yield [name, found.status, f"{found.seconds:.2f}", f"{found.megabytes:.0f}", grown]
                smaller = found

    print_table("Growth", ["problem", "status", "seconds", "MB", "times the row above: time, memory"], rows())


def workers() -> None:
    """One process against two."""
    one, two = (measure("ode_prior:200", jobs=jobs) for jobs in (1, 2))
    row = [
        f"{one.seconds:.1f}",
        f"{two.seconds:.1f}",
        f"{one.seconds / two.seconds:.2f}",
        f"{abs(two.value / one.value - 1):.0e}",
    ]
    print_table(
        "An ODE with a prior of 200 rows", ["one worker, s", "two, s", "ratio", "difference in value"], [row]
    )


def commands() -> None:
    """Whole commands, start-up included."""
    problem, random = str(ROOT / "models" / "michaelis_menten.yaml"), np.random.default_rng(0)
    x = random.uniform(0.001, 5, 10_000)
    with TemporaryDirectory() as folder:
        data = Path(folder, "data.csv")
        y = x / (1 + x) + 0.1 * x + random.normal(0, 0.05, len(x))
        np.savetxt(data, np.column_stack([x, y]), delimiter=",", header="x,y", comments="")
        runs = {
            "tdopt --help": ["--help"],
            "tdopt solve, with the proof": ["solve", problem],
            "tdopt plan --runs 24": ["plan", problem, "--runs", "24"],
            "tdopt analyze, 10,000 rows": ["analyze", problem, str(data)],
        }
        rows = ([label, f"{command_seconds(*arguments):.2f}"] for label, arguments in runs.items())
        print_table("Commands on michaelis_menten", ["command", "seconds"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (rodd, methods, proofs, growth, workers, commands)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
