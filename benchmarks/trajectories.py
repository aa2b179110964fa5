"""The time for one trajectory with its sensitivities. Prints Markdown tables.

    python -m benchmarks.trajectories [FOLDER PYTHON]

It shows how the time grows with the states, the samples and the doses. With a FOLDER of problem files whose
rates are formulas, and a PYTHON that has libroadrunner, it also sets their last models beside libroadrunner.
Times are the least CPU time of some repeats.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import tdopt
from benchmarks.measure import print_table
from tdopt.evaluators.compile import compile_model

#: The error allowed in each response, as a share of its spread, and the trajectories in a batch.
_ACCURACY, _BATCH = 1e-7, 64
_PEER = Path(__file__).with_name("roadrunner_peer.py")


class Timed:
    """The last model of a problem, with slopes by its fitted parameters, at ``count`` even times.

    The factors are at their tops, and the parameters at the geometric middle of their bounds.
    """

    def __init__(self, problem: tdopt.Problem, count: int = 11) -> None:
        began, (name, self.model) = time.process_time(), list(problem.models.items())[-1]
        self.factors = {each: factor.high for each, factor in problem.space.factors.items()}
        self.parameters = {
            each: float(np.sqrt(low * high)) for each, (low, high) in self.model.bounds.items()
        }
        self.rows = np.tile([*self.factors.values(), *self.parameters.values()], (count, 1))
        self.rows[:, problem.space.names.index(self.model.time)] *= np.linspace(0, 1, count)
        self._columns = tuple(range(len(self.factors), self.rows.shape[1]))
        first = compile_model(problem, name, tuple(self.parameters))
        self.spreads = np.ptp(first.values(self.rows), axis=0)
        self._evaluator = first.adapted(self.rows, _ACCURACY * self.spreads)
        self.values = self._evaluator.slopes(self.rows, self._columns)[0]
        self.preparation = time.process_time() - began

    def alone(self) -> float:
        return _seconds(lambda: self._evaluator.slopes(self.rows, self._columns))

    def in_a_batch(self) -> float:
        moves = np.exp(0.05 * np.random.default_rng(0).normal(size=(_BATCH, 1, len(self._columns))))
        rows = np.tile(self.rows, (_BATCH, 1, 1))
        rows[..., self._columns] *= moves
        return (
            _seconds(lambda: self._evaluator.slopes(rows.reshape(-1, rows.shape[-1]), self._columns)) / _BATCH
        )

    def cells(self) -> list[str]:
        return [_ms(self.alone()), _ms(self.in_a_batch())]


def ring(states: int) -> tdopt.Problem:
    """A ring of saturable reactions with exchange between neighbours, and five fitted parameters."""
    rates, initial = {}, {}
    for k in range(states):
        last, here, following = (f"y{index % states}" for index in (k - 1, k, k + 1))
        flows = f"V*{last}/(K + {last}) - V*{here}/(K + {here}) + D*({last} - 2*{here} + {following})"
        rates[here], initial[here] = f"{flows} + s - d*{here}^2", 1 + k % 5
    bounds = dict.fromkeys(("V", "K", "D", "s", "d"), (0.1, 2))
    model = tdopt.ODEModel(rates, bounds, time="t", initial=initial, responses={"y": "y0"})
    return tdopt.Problem({"t": (0, 10)}, {"ring": model})


def oral(doses: int) -> tdopt.Problem:
    """Three compartments with saturable clearance, dosed every 12 hours after a fitted lag."""
    rates = {"gut": "-ka*gut", "c": "ka*gut - V*c/(50 + c) - Q*(c - p)", "p": "Q*(c - p)"}
    bounds = {"ka": (0.2, 5), "V": (5, 80), "Q": (0.05, 1), "lag": (0.1, 2)}
    dose = {"state": "gut", "amount": 100, "time": "lag", "every": 12, "count": doses}
    model = tdopt.ODEModel(rates, bounds, time="t", initial=dict.fromkeys(rates, 0), doses=[dose])
    return tdopt.Problem({"t": (0, 12 * doses)}, {"oral": model})


def growth() -> None:
    Timed(ring(5))  # The code that all models share is compiled here.
    sizes, ours = (10, 25, 50, 100), ["alone", "in a batch"]
    families: dict[str, Callable[[int], Timed]] = {
        "states": lambda size: Timed(ring(size)),
        "doses": lambda size: Timed(oral(size)),
        "samples": lambda size: Timed(oral(3), size),
    }

    def rows() -> Iterator[list[str]]:
        for kind, make in families.items():
            for size in sizes:
                timed = make(size)
                yield [f"{size} {kind}", *timed.cells(), f"{timed.preparation:.2f} s"]

    print_table(
        "A trajectory with sensitivities, as a model grows", ["size", *ours, "compiling and meshing"], rows()
    )


def beside_roadrunner(folder: Path, python: str) -> None:
    def rows() -> Iterator[list[str]]:
        for path in sorted(folder.glob("*.yaml")):
            problem = tdopt.load(path)
            timed = Timed(problem)
            peer = _roadrunner(python, timed, problem.responses)
            theirs = [
                _ms(peer[k]) if k in peer else "fails" for k in ("values", "differences", "sensitivities")
            ]
            sizes = [str(len(each)) for each in (timed.model.states, timed.parameters)]
            yield [path.stem, *sizes, *timed.cells(), *theirs, f"{peer.get('error', np.nan):.0e}"]

    ours = ["tdopt alone", "tdopt in a batch"]
    theirs = ["libroadrunner: values only", "forward differences", "its sensitivities"]
    header = ["model", "states", "parameters", *ours, *theirs, "largest difference"]
    print_table("A trajectory with sensitivities, beside libroadrunner", header, rows())


def _roadrunner(python: str, timed: Timed, responses: tuple[str, ...]) -> dict[str, float]:
    task = {
        "sbml": _sbml(timed),
        "responses": [f"measured_{name}" for name in responses],
        "parameters": timed.parameters,
        "end": timed.factors[timed.model.time],
        "count": len(timed.rows),
        "expected": timed.values.tolist(),
        "spreads": timed.spreads.tolist(),
        "accuracy": _ACCURACY,
    }
    done = subprocess.run([python, "-I", str(_PEER)], input=json.dumps(task), capture_output=True, text=True)
    return {k: v for line in done.stdout.splitlines() if line[:1] == "{" for k, v in json.loads(line).items()}


def _sbml(timed: Timed) -> str:
    """The model in SBML. Each state is a species that one reaction makes, at the state's rate."""
    import libsbml

    document = libsbml.SBMLDocument(3, 2)
    sbml, model = document.createModel(), timed.model

    def add(element: libsbml.SBase, **fields: object) -> libsbml.SBase:
        for name, value in fields.items():
            getattr(element, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
        return element

    def rule(name: str, formula: str) -> None:
        add(sbml.createParameter(), Id=name, Constant=False)
        add(sbml.createAssignmentRule(), Variable=name, Math=formula)

    add(sbml.createCompartment(), Id="vessel", Size=1, Constant=True)
    for name, value in (model.values | timed.factors | timed.parameters).items():
        if name != model.time:
            add(sbml.createParameter(), Id=name, Value=value, Constant=True)
    rule(model.time, "time")
    formulas = model.equations()
    for state in model.states:
        fields = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        add(sbml.createSpecies(), Id=state, Compartment="vessel", **fields)
        add(sbml.createInitialAssignment(), Symbol=state, Math=dict(formulas)[f"{state}(0)"])
        reaction = add(sbml.createReaction(), Id=f"making_{state}", Reversible=True)
        add(reaction.createProduct(), Species=state, Stoichiometry=1, Constant=True)
        add(reaction.createKineticLaw(), Math=dict(formulas)[f"d{state}/d{model.time}"])
    first_state = [name for name, _ in formulas].index(f"{model.states[0]}(0)")
    for name, formula in formulas[:first_state]:
        rule(name, formula)
    for name, formula in formulas[first_state + 2 * len(model.states) :]:
        rule(f"measured_{name}", formula)
    return libsbml.writeSBMLToString(document)


def _seconds(function: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 3 or (len(times) < 30 and sum(times) < 0.3):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.2f} ms"


if __name__ == "__main__":
    growth()
    if len(sys.argv) > 2:
        beside_roadrunner(Path(sys.argv[1]), sys.argv[2])
