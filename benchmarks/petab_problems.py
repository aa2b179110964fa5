"""Import the PEtab benchmark problems, and compare their predictions with an independent simulation.

    python -m benchmarks.petab_problems FOLDER [NAME ...] [--keep DIRECTORY]

FOLDER is ``Benchmark-Models`` in a copy of github.com/Benchmarking-Initiative/Benchmark-Models-PEtab. Each
written file is loaded, and simulated at all measurements that it carries over. It is compared with the
problem's own simulated data. Where that is missing or differs, libroadrunner decides, if it is installed.
Three problems go on to a run sheet.
"""

import argparse
import importlib.util
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import petab.v1 as petab

import tdopt
from tdopt.importing.from_petab import Translation, translate
from tdopt.importing.importer import import_problem
from tdopt.importing.petab_tables import read_petab

#: A prediction matches within this share of itself plus this share of its observable's largest value.
RELATIVE, OF_LARGEST = 1e-3, 1e-4
#: For libroadrunner, a model is at rest after this long.
LONG = 1e9
#: The problems that go on to a run sheet, against a rival that lacks this parameter and refits all others.
RIVALS = {
    "Armistead_CellDeathDis2024": "alpha_cer",
    "Boehm_JProteomeRes2014": "k_exp_homo",
    "Bruno_JExpBot2016": "kb2",
}
RUNS = 6
AT_REST, RUN = petab.PREEQUILIBRATION_CONDITION_ID, petab.SIMULATION_CONDITION_ID


def tidy(table: pd.DataFrame, translation: Translation) -> pd.DataFrame:
    """The rows of a table of measurements or simulations that the imported problem carries over."""
    table = table.rename(columns={"simulationCondition": RUN, "preequilibrationCondition": AT_REST})
    table = table.assign(**{name: table.get(name, "") for name in (AT_REST, petab.OBSERVABLE_PARAMETERS)})
    table[AT_REST] = table[AT_REST].astype(object).fillna("")
    # Some simulations name an observable with its overrides and conditions appended.
    names = table[petab.OBSERVABLE_ID]
    table[petab.OBSERVABLE_ID] = names.where(names.isin(translation.overrides), names.str.partition("__")[0])
    only_at_rest = np.isinf(table.time).all()
    kept = [
        (row[AT_REST], row[RUN]) in translation.points
        and (only_at_rest or np.isfinite(row.time))
        and tuple(petab.split_parameter_replacement_list(row[petab.OBSERVABLE_PARAMETERS]))
        == translation.overrides.get(row[petab.OBSERVABLE_ID])
        for _, row in table.iterrows()
    ]
    return table[kept].reset_index(drop=True)


def predicted(problem: tdopt.Problem, table: pd.DataFrame, translation: Translation) -> np.ndarray:
    times = table.time.replace(np.inf, 0.0)
    points = [
        translation.points[rest, run] | {translation.draft.time: float(at)}
        for rest, run, at in zip(table[AT_REST], table[RUN], times, strict=True)
    ]
    rows = tdopt.simulate(problem, points).rows()
    return np.array([row[name] for row, name in zip(rows, table[petab.OBSERVABLE_ID], strict=True)])


def by_roadrunner(source: Path, table: pd.DataFrame) -> np.ndarray:
    """The same predictions from petab's own mapping of the conditions, libroadrunner and SymPy."""
    problem, values = petab.Problem.from_yaml(source), np.zeros(len(table))
    nominal = problem.parameter_df[petab.NOMINAL_VALUE].to_dict()
    formulas = problem.observable_df[petab.OBSERVABLE_FORMULA].map(petab.math.sympify_petab)
    rested = {}
    for (rest, run), rows in table.groupby([AT_REST, RUN]):
        runner = runner_for(problem, run)
        if rest:
            if rest not in rested:
                rested[rest] = runner_for(problem, rest)
                rested[rest].oneStep(0, LONG)
            states = [*runner.model.getFloatingSpeciesIds(), *runner.getRateRuleIds()]
            for name in set(states) - set(runner.getAssignmentRuleIds()):
                if pd.isna(problem.condition_df.loc[run].get(name)):
                    runner[name] = rested[rest][name]
        now = 0.0
        for index, row in rows.sort_values("time").iterrows():
            if (until := min(row.time, LONG)) > now:
                runner.oneStep(now, until - now)
                now = until
            name = row[petab.OBSERVABLE_ID]
            overrides = petab.split_parameter_replacement_list(row[petab.OBSERVABLE_PARAMETERS])
            known = {f"observableParameter{k}_{name}": nominal.get(v, v) for k, v in enumerate(overrides, 1)}
            known |= nominal | {"time": now}
            values[index] = formulas[name].xreplace(
                {
                    symbol: known[symbol.name]
                    if symbol.name in known
                    else value_of(symbol.name, runner, problem)
                    for symbol in formulas[name].free_symbols
                }
            )
    return values


def runner_for(problem: petab.Problem, condition: str):
    import libsbml
    import roadrunner

    document, _ = petab.get_model_for_condition(problem, condition)
    # petab 0.8 skips a parameter whose value is 0.
    for name, value in {
        **problem.parameter_df[petab.NOMINAL_VALUE],
        **problem.condition_df.loc[condition],
    }.items():
        if value == 0 and document.getModel().getParameter(name):
            document.getModel().getParameter(name).setValue(0)
            document.getModel().removeInitialAssignment(name)
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
    runner.integrator.maximum_num_steps = 1_000_000
    return runner


def value_of(name: str, runner, problem: petab.Problem) -> float:
    species = problem.model.sbml_model.getSpecies(name)
    return runner[f"[{name}]" if species and not species.getHasOnlySubstanceUnits() else name]


def misfit(found: np.ndarray, expected: np.ndarray, table: pd.DataFrame) -> float:
    """The largest difference, over what is allowed."""
    largest = pd.Series(np.abs(expected)).groupby(table[petab.OBSERVABLE_ID]).transform("max").to_numpy()
    allowed = RELATIVE * np.abs(expected) + OF_LARGEST * largest + 1e-300
    return float(np.nan_to_num(np.abs(found - expected) / allowed, nan=np.inf).max())


def judge(source: Path, output: Path) -> tuple[bool, str]:
    """Whether the problem matches, and the cells of its row in the table."""
    import_problem(source, output)
    problem, translation = tdopt.load(output), translate(read_petab(str(source)))
    measurements = petab.Problem.from_yaml(source).measurement_df
    misfits = {}
    for path in sorted(source.parent.glob("simulat*.tsv"))[:1]:
        table = tidy(pd.read_csv(path, sep="\t"), translation)
        if len(table):
            expected = table[petab.SIMULATION if petab.SIMULATION in table else petab.MEASUREMENT].to_numpy()
            misfits["own data"] = misfit(predicted(problem, table, translation), expected, table)
    if misfits.get("own data", np.inf) > 1 and importlib.util.find_spec("roadrunner"):
        table = tidy(measurements, translation)
        found = predicted(problem, table, translation)
        with suppress(RuntimeError):  # libroadrunner could not integrate it.
            misfits["libroadrunner"] = misfit(found, by_roadrunner(source, table), table)
    matched = [name for name, value in misfits.items() if value <= 1]
    outcome = f"matches {matched[0]}" if matched else "differs" if misfits else "nothing to compare with"
    details = ", ".join(f"{name} {value:.2g}" for name, value in misfits.items())
    states = len(next(iter(problem.models.values())).states)
    return bool(matched), f"{states} | {len(table) if misfits else 0} | {outcome} | {details}"


def planned(path: Path, switched_off: str) -> str:
    """Add the marked rival to an imported file, as a user would, and write the run sheet beside it."""
    model, mark, rival = path.read_text().partition("  # rival:")
    lines = [line.replace("# ", "", 1) for line in (mark + rival).splitlines()[:-1]]
    path.write_text(model + "\n".join([*lines, f"      {switched_off}: 0\n"]))
    plan = tdopt.plan(tdopt.load(path), RUNS)
    plan.write_sheet(path.with_suffix(".csv"))
    return (
        f"{path.stem} without {switched_off}: {plan.status}, value {plan.value:.6g}, efficiency "
        f"{plan.efficiency:.4f}, a sheet of {plan.total} runs in {len(plan.sheet())} rows"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help="the start of a problem's name; all by default")
    parser.add_argument("--keep", type=Path, help="write the problem files into this directory")
    arguments = parser.parse_args()
    folders = [path for path in sorted(arguments.folder.iterdir()) if path.is_dir()]
    folders = [path for path in folders if path.name.startswith(tuple(arguments.names) or "")]
    sources = [next(path.glob(f"{path.name}.yaml"), path / "problem.yaml") for path in folders]
    print("| problem | states | values compared | outcome | difference over tolerance | CPU s |")
    print("| --- " * 6 + "|")
    matches, plans = 0, []
    with tempfile.TemporaryDirectory() as scratch:
        for source in sources:
            start, output = time.process_time(), Path(arguments.keep or scratch, f"{source.parent.name}.yaml")
            try:
                matched, cells = judge(source, output)
            except tdopt.InputError as error:
                matched, cells = False, f" | | refused | {error.message}"
            matches += matched
            print(f"| {source.parent.name} | {cells} | {time.process_time() - start:.1f} |", flush=True)
            if matched and output.stem in RIVALS:
                plans.append(planned(output, RIVALS[output.stem]))
    print(f"\n{matches} of {len(sources)} problems import and match.", *plans, sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
