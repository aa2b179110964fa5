"""Whole solves of ODE problems, beside an older release of tdopt. Prints Markdown tables.

    python -m benchmarks.published FOLDER OLD [--time-limit SECONDS] [--old-python PYTHON]

FOLDER holds problem files, and OLD is a checkout of the older release. Each solve has a process of its own,
so its time includes compiling, and its peak memory is its own. Times are CPU seconds inside ``tdopt.solve``.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.measure import print_table

_ROOT = Path(__file__).parents[1]
_OWN = ("reaction_continuous", "network", "ode_prior:200")
#: A release that overruns its time limit by so many seconds is stopped.
_GRACE = 15

# This runs under either release. A quick solve is repeated, to show the time of a process that is warm.
_SOLVE = """
import json, resource, sys, time
import tdopt
from benchmarks.problems import named

name, limit, seconds = sys.argv[1], float(sys.argv[2]), []
while len(seconds) < 2 and sum(seconds) < 30:
    problem = tdopt.load(name) if name.endswith(".yaml") else named(name)
    began = time.process_time()
    result = tdopt.solve(problem, proof=False, time_limit=limit)
    seconds.append(time.process_time() - began)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(json.dumps([result.status, result.value, seconds[0], seconds[-1], peak]))
"""


class Solve(NamedTuple):
    """The outcome of a solve, with the seconds of the first in its process and of the second."""

    status: str
    value: float
    first: float
    second: float
    megabytes: float

    def cells(self) -> list[str]:
        if self.status in ("stopped", "failed"):
            return [self.status, f"{self.first:.0f} s", "–"]
        value = f"{self.value:.7g}" + ("" if self.status == "converged" else f" ({self.status})")
        return [value, f"{self.first:.2f} s, {self.second:.2f} s", f"{self.megabytes:.0f}"]


def solve(name: str, checkout: Path, python: str, limit: float) -> Solve:
    """Solve the problem file or named problem with the tdopt in ``checkout``."""
    command, paths = [python, "-c", _SOLVE, name, str(limit)], os.environ | {"PYTHONPATH": str(checkout)}
    try:
        done = subprocess.run(
            command, cwd=checkout, env=paths, stdout=subprocess.PIPE, timeout=limit + _GRACE
        )
    except subprocess.TimeoutExpired:
        return Solve("stopped", float("nan"), limit, limit, float("nan"))
    return Solve("failed", *[float("nan")] * 4) if done.returncode else Solve(*json.loads(done.stdout))


def compare(title: str, names: list[str], arguments: argparse.Namespace) -> None:
    """A table of both releases on these problems. A ratio marked ≥ is against a solve that did not end."""
    ratios = []

    def rows() -> Iterator[list[str]]:
        for name in names:
            new = solve(name, _ROOT, sys.executable, arguments.time_limit)
            old = solve(name, arguments.old.resolve(), arguments.old_python, arguments.time_limit)
            ratio = "–"
            if new.status == "converged" and old.status != "failed":
                ratios.append(old.first / new.first)
                mark = "" if old.status == "converged" else "≥ "
                ratio = f"{mark}{old.first / new.first:.1f}, {mark}{old.second / new.second:.1f}"
            yield [Path(name).stem, *new.cells(), *old.cells(), ratio]

    both = ["value", "first, second solve", "MB"]
    print_table(title, ["problem", *both, *(f"old: {each}" for each in both), "times faster"], rows())
    if ratios:
        mean = geometric_mean(ratios)
        print(
            f"\nFirst solves, geometric mean over the {len(ratios)} that converge: {mean:.1f} times faster."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("old", type=Path)
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--old-python", default=sys.executable)
    arguments = parser.parse_args()
    compare("Published models", sorted(map(str, arguments.folder.resolve().glob("*.yaml"))), arguments)
    compare("The project's own ODE problems", list(_OWN), arguments)


if __name__ == "__main__":
    main()
