"""The paper's algorithm on the open-source backends: ``python -m benchmarks.backends [OLD_CHECKOUT]``.

It prints each backend's building and solving time on the paper's two problems, and the time of the profile
``open-source`` as a multiple of the default's. Given the folder of an earlier release, it times that too.
"""

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import tdopt
from benchmarks.measure import print_table
from benchmarks.problems import ROOT, named
from tdopt.solvers.profile import Choice, Profile
from tdopt.solvers.refusals import NotReady
from tdopt.solving.profiles import load_profile

METHOD = "2-adapt-md"
PAPERS = ("michaelis_menten", "reaction")
OTHERS = ("exponential_quadratic", "sigmoid", "enzyme_inhibition", "kl_bernoulli", "dose_response")
OTHERS += ("several_best_fits", "sigmoid_bayesian", "reaction_continuous")
#: Each role's open-source backends. One that is absent or cannot take the problem gets no row.
BACKENDS = {
    "weights": ("highs", "glpk", "cbc"),
    "fit": ("levenberg", "scipy", "ipopt", "ipopt executable", "maingo", "scip", "couenne"),
    "point": ("multistart", "enumerate", "ipopt", "ipopt executable", "maingo", "scip", "couenne"),
}
#: A run is stopped after this long, and repeated up to three times while that takes no longer than a tenth.
_SECONDS = 60

#: One solve in a fresh process, as from the command line, in whichever checkout it is started in.
_FRESH = """
import json, sys, tdopt
problem = tdopt.load(f"models/{sys.argv[1]}.yaml")
result = tdopt.solve(problem, profile=sys.argv[2], method=sys.argv[3], proof=False)
print(json.dumps([result.status, result.seconds]))
"""


def _median_run(name: str, profile: Profile | str, method: str = METHOD) -> tdopt.Result:
    """The run of median time. Repeats keep one-off imports out of the short ones."""
    runs: list[tdopt.Result] = []
    while len(runs) < 3 and sum(run.seconds for run in runs) < _SECONDS / 10:
        runs.append(
            tdopt.solve(named(name), profile=profile, method=method, proof=False, time_limit=_SECONDS)
        )
    seconds = statistics.median_low(run.seconds for run in runs)
    return next(run for run in runs if run.seconds == seconds)


def _profile(role: str, backend: str) -> Profile:
    """The default profile with this backend alone in ``role``."""
    default = load_profile("default")
    if backend == "ipopt executable":
        return replace(default, roles={**default.roles, role: (Choice("ipopt", executable="ipopt"),)})
    return default.with_solvers({role: backend})


def _backend_rows(name: str) -> Iterator[list[str]]:
    for role, backends in BACKENDS.items():
        for backend in backends:
            try:
                result = _median_run(name, _profile(role, backend))
            except (tdopt.InputError, NotReady):
                continue
            except tdopt.SolverError:
                yield [role, backend, "", "failed", "", "", "", "", ""]
                continue
            use = result.solvers[role]
            times = (use.building_seconds, use.solving_seconds, result.seconds)
            yield [
                role,
                backend,
                use.version,
                result.status,
                f"{result.value:.6e}",
                str(use.calls),
                *(f"{each:.2f}" for each in times),
            ]


def _ratio_rows() -> Iterator[list[str]]:
    for name in (*PAPERS, *OTHERS):
        row = [name]
        for method in (METHOD, "auto"):
            default, other = (_median_run(name, profile, method) for profile in ("default", "open-source"))
            ratio = f"{other.seconds / default.seconds:.1f}" if other.converged else other.status
            row += [f"{default.seconds:.2f}", f"{other.seconds:.2f}", ratio]
        yield row


def _fresh_seconds(checkout: Path, name: str, profile: str) -> float:
    command = [sys.executable, "-E", "-c", _FRESH, name, profile, METHOD]
    status, seconds = json.loads(
        subprocess.run(command, cwd=checkout, check=True, stdout=subprocess.PIPE).stdout
    )
    return seconds if status == "converged" else float("nan")


def _release_rows(old: Path) -> Iterator[list[str]]:
    for name, profile in [(PAPERS[0], "global"), *((name, "open-source") for name in PAPERS)]:
        before, now = (_fresh_seconds(checkout, name, profile) for checkout in (old, ROOT))
        yield [name, profile, f"{before:.1f}", f"{now:.1f}", f"{before / now:.1f}"]


def main(old: str | None = None) -> None:
    header = ["role", "backend", "version", "status", "T", "calls", "building", "solving", "whole run"]
    for name in PAPERS:
        print_table(f"Backends on {name}, {METHOD}, seconds", header, _backend_rows(name))
    times = ["default", "open-source", "ratio"]
    header = ["problem", *(f"{method}: {each}" for method in (METHOD, "auto") for each in times)]
    print_table("The profile open-source against the default, seconds", header, _ratio_rows())
    if old is not None:
        header = ["problem", "profile", "before", "now", "times faster"]
        print_table(f"Against the earlier release, {METHOD}, seconds", header, _release_rows(Path(old)))


if __name__ == "__main__":
    main(*sys.argv[1:])
