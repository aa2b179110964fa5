"""Simulate the semantic cases of the SBML Test Suite, and compare with its time courses.

    python -m benchmarks.sbml_suite FOLDER [CASE ...] [--level l2v4]

FOLDER is ``cases/semantic`` in a copy of github.com/sbmlteam/sbml-test-suite. A case matches if every value
is within the suite's own tolerances. Otherwise tdopt must refuse it or warn, or else it is silently wrong.
"""

import argparse
import csv
import re
import sys
from collections import Counter
from pathlib import Path

import numpy as np

import tdopt
from tdopt.sbml.document import read_document

#: A case with none of these tags is plain.
NOT_PLAIN = re.compile("Event|Delay|AlgebraicRule|Fast|comp:|fbc")
OUTCOMES = ("matches", "refused", "warned", "wrong", "crashed")
TIME = "time_of_the_case"


def settings_of(case: Path) -> dict[str, list[str]]:
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    pairs = (line.split(":") for line in lines if ":" in line)
    return {key.strip(): value.replace(",", " ").split() for key, value in pairs}


def is_plain(case: Path) -> bool:
    text = (case / f"{case.name}-model.m").read_text(errors="replace")
    return not NOT_PLAIN.search(" ".join(re.findall(r"(?m)^(?:componentTags|testTags):(.*)", text)))


def responses_of(path: Path, settings: dict[str, list[str]]) -> dict[str, str]:
    """A formula for each variable. The suite asks for amounts or concentrations, whatever the id means."""
    document, responses = read_document(str(path)), {}
    for name in settings["variables"]:
        responses[name] = name
        if species := document.model.getSpecies(name):
            home = document.model.getCompartment(species.getCompartment())
            is_amount = species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
            if name in settings["amount"] and not is_amount:
                responses[name] = f"{name}*{home.getId()}"
            elif name in settings["concentration"] and species.getHasOnlySubstanceUnits():
                responses[name] = f"{name}/{home.getId()}"
    return responses


def judge(case: Path, path: Path) -> tuple[str, str]:
    """One of the outcomes, and its reason."""
    settings = settings_of(case)
    try:
        model = tdopt.SBMLModel(path, time=TIME, responses=responses_of(path, settings))
        start, duration = float(settings["start"][0]), float(settings["duration"][0])
        times = start + duration * np.arange(int(settings["steps"][0]) + 1) / int(settings["steps"][0])
        problem = tdopt.Problem({TIME: (0, times[-1])}, {"case": model})
        simulation = tdopt.simulate(problem, {TIME: times})
    except tdopt.InputError as error:
        return "refused", error.message
    except Exception as error:
        return "crashed", repr(error)
    with open(case / f"{case.name}-results.csv") as file:
        expected = np.array([row[1:] for row in list(csv.reader(file))[1:] if row], dtype=float)
    found = np.array([list(sample.responses.values()) for sample in simulation.models["case"]])
    tolerances = {"atol": float(settings["absolute"][0]), "rtol": float(settings["relative"][0])}
    misses = np.argwhere(~np.isclose(found, expected, equal_nan=True, **tolerances))
    if not len(misses):
        return "matches", ""
    row, column = misses[0]
    reason = f"{settings['variables'][column]} at {times[row]:g} is {found[row, column]:.8g}"
    reason += f", not {expected[row, column]:.8g}. {' '.join(simulation.warnings)}"
    return "warned" if simulation.warnings else "wrong", reason


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="such as 00001; all by default")
    parser.add_argument("--level", default="l?v?", help="such as l2v4; by default the latest of each case")
    arguments = parser.parse_args()
    counts = {True: Counter[str](), False: Counter[str]()}
    for name in arguments.cases or sorted(path.name for path in arguments.folder.glob("[0-9]*")):
        case = arguments.folder / name
        for path in sorted(case.glob(f"{name}-sbml-{arguments.level}.xml"))[-1:]:
            outcome, reason = judge(case, path)
            counts[is_plain(case)][outcome] += 1
            if outcome != "matches":
                print(name, "plain" if is_plain(case) else "other", outcome, reason, flush=True)
    print("\n| cases | number | " + " | ".join(OUTCOMES) + " |\n" + "| --- " * (2 + len(OUTCOMES)) + "|")
    for label, count in (("plain", counts[True]), ("others", counts[False])):
        print(f"| {label} | {count.total()} | " + " | ".join(str(count[each]) for each in OUTCOMES) + " |")
    return int(any(count["wrong"] or count["crashed"] for count in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
