"""The paper's two comparisons, from its starting designs and at its settings: ``make paper``."""

import sys
from collections.abc import Iterator

import tdopt
from benchmarks.measure import print_table
from benchmarks.problems import OPTIMA, named

TOLERANCE = 1e-5
#: Accuracy, T and seconds, from the tables of Mogalle, Seufert, Schwientek, Bortz and Küfer.
PUBLISHED = {
    "michaelis_menten": {
        "vdm": ("9.64e-6", "1.1805e-3", "41.31"),
        "dette": ("5.02e-6", "1.1853e-3", "1.40"),
        "blankenship-falk": ("4.75e-6", "1.1820e-3", "16511.88"),
        "2-adapt-md": ("3.46e-6", "1.1854e-3", "6.91"),
    },
    "reaction": {
        "vdm": ("9.90e-6", "1.9275e-3", "2818.71"),
        "dette": ("not run", "not run", "not run"),
        "blankenship-falk": ("4.04e-6", "1.9322e-3", "12042.51"),
        "2-adapt-md": ("1.31e-6", "1.9322e-3", "345.30"),
    },
}
#: The optimum of the reaction on the mesh that reproduces the paper, from an independent computation.
ON_ITS_MESH = OPTIMA | {"reaction": 1.932247e-3}


def as_in_the_paper(name: str) -> tdopt.Problem:
    """The problem with the paper's starting design, and the mesh that gives its values."""
    if name == "michaelis_menten":
        return named(name).replace(start=tdopt.Design({"x": [1, 2, 3, 4]}))
    start = {
        "A0": [0.5, 0.5, 0.7, 0.9, 0.9],
        "B0": [0.1, 0.1, 0.3, 0.2, 0.3],
        "C0": [0, 0.15, 0.15, 0.15, 0.3],
        "t": [2, 4, 6, 8, 10],
    }
    return named(name).replace(start=tdopt.Design(start), mesh=tdopt.Mesh("backward", 20))


def _rows(name: str, misses: list[str]) -> Iterator[list[str]]:
    for method, (accuracy, value, seconds) in PUBLISHED[name].items():
        result = tdopt.solve(as_in_the_paper(name), profile="paper-open", method=method, proof=False)
        if not (result.converged and abs(result.value - ON_ITS_MESH[name]) <= TOLERANCE):
            misses.append(f"{method} on {name}")
        gap = result.upper_bound - result.value
        yield [method, f"{result.value:.4e}", value, f"{gap:.2e}", accuracy, f"{result.seconds:.2f}", seconds]


def main() -> None:
    misses: list[str] = []
    for name in PUBLISHED:
        print_table(
            name,
            ["method", "T", "published", "accuracy", "published", "seconds", "published"],
            _rows(name, misses),
        )
    if misses:
        sys.exit(f"Not within {TOLERANCE:g} of the optimum: {', '.join(misses)}.")
    print(f"\nEvery value is within {TOLERANCE:g} of the optimum.")


if __name__ == "__main__":
    main()
