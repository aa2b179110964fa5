"""What has been released stays. The pins are data in ``released/``: see the README there.

Only public routes are used, so that no move inside the package touches this file.
"""

import csv
import inspect
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tdopt
from tdopt.cli import main

RELEASED = Path(__file__).parent / "released"
NAMES, OBJECTS, OUTPUT, COMMANDS, WORDS = (
    json.loads((RELEASED / f"{name}.json").read_text(encoding="utf-8"))
    for name in ("names", "objects", "output", "commands", "words")
)
PLAIN, DESIGN, DATA = "problems/plain.yaml", "tables/design.csv", "tables/data.csv"

Parameter = inspect.Parameter
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
# Their keys are the user's names, or roles that vary with the run.
OPEN_MAPPINGS = {"point", "parameters", "standard_errors", "estimates", "solvers", "meshes", "model_calls"}
JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}


def signature_of(text):
    """The signature that a pin such as ``(a, b=1, *, c)`` spells. ``...`` stands for any default."""
    return inspect.signature(eval(f"lambda {text[1:-1]}: None", {}))


def broken_calls(pin, function):
    """Each way in which a call that suits ``pin`` would now fail, or mean something else."""
    old, new = signature_of(pin).parameters, inspect.signature(function).parameters
    positions = [name for name, each in new.items() if each.kind in POSITIONAL]
    for index, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if was.kind in VARIADIC:
            if all(each.kind != was.kind for each in new.values()):
                yield f"{was} is gone"
        elif now is None:
            yield f"{name} is gone"
        elif now.kind not in (was.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"{name} is now {now.kind.description}"
        elif was.kind in POSITIONAL and positions.index(name) != index:
            yield f"{name} has moved"
        elif was.default is not was.empty and now.default is now.empty:
            yield f"{name} is now required"
        elif was.default not in (was.empty, ..., now.default):
            yield f"{name} now defaults to {now.default!r}"
    for name, now in new.items():
        if name not in old and now.default is now.empty and now.kind not in VARIADIC:
            yield f"{name} is new and required"


def typed_keys(data, path=""):
    """Pairs of a path into ``data``, such as ``fits[].rival``, and the JSON type found there."""
    if path:
        yield path, "null" if data is None else JSON_TYPES[type(data)]
    if isinstance(data, list):
        for each in data:
            yield from typed_keys(each, f"{path}[]")
    elif isinstance(data, dict) and path != "curves":  # whose layout is not a stable interface
        is_open = path.rpartition(".")[2] in OPEN_MAPPINGS
        for key, each in data.items():
            yield from typed_keys(each, f"{path}.{'*' if is_open else key}".lstrip("."))


def lost_keys(pins, data):
    """The pinned keys that ``data`` lacks, or holds with another type. A pin of "any" asks for the key."""
    found = set(typed_keys(data))
    found |= {(path, "any") for path, _ in found}
    return sorted(set(pins.items()) - found)


def read_help(text):
    """The arguments, flags and commands that a ``--help`` lists."""
    listed = {"Arguments": {}, "Options": {}, "Commands": {}}
    for title, body in re.findall(r"^(?:Positional )?(\w+):\n((?:  .*\n)+)", text, re.MULTILINE):
        for entry in re.split(r"^  (?=\S)", body, flags=re.MULTILINE)[1:]:
            head = re.split(r"  |\n", entry)[0]
            default = re.search(r"\[default: ([^];]*)", " ".join(entry.split()))
            listed.setdefault(title.capitalize(), {})[head] = "required]" in entry, default and default[1]
    flags = {}
    for head, (required, default) in listed["Options"].items():
        words = re.split(r", | / | ", head)
        names = [word for word in words if word.startswith("-")]
        entry = {"takes_value": names != words, "required": required, "default": default}
        flags |= dict.fromkeys(names, entry)
    arguments = [
        {"required": required, "many": "..." in head} for head, (required, _) in listed["Arguments"].items()
    ]
    return arguments, flags, list(listed["Commands"])


def header(path):
    return next(csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def make_objects():
    """One of each thing that users hold, reached as they reach it."""
    problem = tdopt.load(RELEASED / PLAIN)
    result = tdopt.solve(problem, proof_time=60)
    evaluation = tdopt.evaluate(problem, RELEASED / DESIGN, optimum=result)
    plan = tdopt.plan(problem, 8, data=RELEASED / DATA)
    analysis = tdopt.analyze(problem, RELEASED / DATA)
    standings = tdopt.compare(problem, methods="auto", proof=True, proof_time=60, time_limit=120)
    box = tdopt.BlackBox(lambda x, a: a * x, {"a": (0, 2)})
    boxed = tdopt.Problem({"x": tdopt.Levels([1, 2])}, {"square": tdopt.Model("x^2"), "line": box})
    ode = tdopt.load(RELEASED / "problems/ode.yaml")
    points, design, fits = {"x": [-1, 0, 1]}, result.design, result.fits
    return {
        "problem": problem,
        "problem.comparisons[]": problem.comparisons[0],
        "problem.noise": problem.noise,
        "problem.mesh": ode.mesh,
        "Range": tdopt.Range(0, 1),
        "Levels": tdopt.Levels([0, 1]),
        "Prior": tdopt.Prior.sample({"a": {"uniform": (0, 1)}}, samples=2),
        "Model": problem.models["line"],
        "ODEModel": ode.models["second order"],
        "BlackBox": box,
        "PyomoModel": tdopt.PyomoModel(pyomo_line(), {"a": 1}, inputs=["x"], outputs=["y"]),
        "InputError": tdopt.InputError("wrong"),
        "result": result,
        "result.design": design,
        "result.proof": result.proof,
        "result.fits[]": fits[0],
        "result.comparisons[]": result.comparisons[0],
        "result.solvers[]": result.solvers["fit"],
        "result.history[]": result.history[0],
        "result of an ODE": tdopt.solve(ode, proof=False),
        "result of a black box": tdopt.solve(boxed),
        "evaluation": evaluation,
        "evaluation.design[]": evaluation.design[0],
        "evaluation.weakest": evaluation.weakest,
        "evaluation.comparisons[]": evaluation.comparisons[0],
        "plan": plan,
        "plan.runs[]": plan.runs[0],
        "plan.comparisons[]": plan.comparisons[0],
        "analysis": analysis,
        "analysis.fits[]": analysis.fits[0],
        "standings": standings,
        "standings.rows[]": standings.rows[0],
        "weights_model": tdopt.weights_model(problem, points, [fits]),
        "quadratic_weights_model": tdopt.quadratic_weights_model(problem, design, fits),
        "fit_model": tdopt.fit_model(problem, design),
        "point_model": tdopt.point_model(problem, fits),
        "full_model": (full := tdopt.full_model(problem, design, [fits])),
        "full_model.points[]": full.points[0],
    }


def pyomo_line():
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.x, model.a = pyo.Var(), pyo.Var()
    model.y = pyo.Expression(expr=model.a * model.x)
    return model


@pytest.fixture(scope="module")
def objects():
    return make_objects()


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs a command line in a copy of ``released/``, and gives its exit code and output."""
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))
    monkeypatch.delenv("TDOPT_TRACEBACK", raising=False)

    def run(line):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ending:
            main(line.split())
        return ending.value.code, capfd.readouterr().out

    return run


@pytest.mark.parametrize("name", NAMES)
def test_a_name_is_exported_and_takes_the_same_calls(name):
    thing, pin = getattr(tdopt, name), NAMES[name]
    assert name in tdopt.__all__
    assert inspect.isclass(thing) == (pin["kind"] == "class")
    if "arguments" in pin:
        assert not list(broken_calls(pin["arguments"], thing))
    if "bases" in pin:
        assert set(pin["bases"]) <= {base.__name__ for base in thing.__mro__}


@pytest.mark.parametrize("route", OBJECTS)
def test_an_object_keeps_its_fields_and_methods(objects, route):
    thing, pin = objects[route], OBJECTS[route]
    assert not [name for name in pin["fields"] if inspect.isroutine(getattr(thing, name))]
    for name, arguments in pin.get("methods", {}).items():
        assert not list(broken_calls(arguments, getattr(thing, name))), name
    if "class" in pin:
        assert isinstance(thing, getattr(tdopt, pin["class"]))


@pytest.mark.parametrize("route", OUTPUT["to_dict"])
def test_to_dict_keeps_its_keys(objects, route):
    data = json.loads(json.dumps(objects[route].to_dict(), allow_nan=False))
    assert not lost_keys(OUTPUT["to_dict"][route], data)


@pytest.mark.parametrize("line", OUTPUT["--json"])
def test_a_command_prints_the_keys_of_to_dict(command, line):
    code, out = command(line)
    assert code == 0
    assert not lost_keys(OUTPUT["to_dict"][OUTPUT["--json"][line]], json.loads(out))


def test_the_list_of_solvers_keeps_its_keys_and_names(command):
    data = json.loads(command("solvers --json")[1])
    assert not lost_keys(OUTPUT["solvers"], data)
    assert set(WORDS["backends"]) <= {each["name"] for each in data["solvers"]}


def test_saved_files_keep_their_keys_and_columns(objects, tmp_path):
    for route in ("result", "standings"):
        objects[route].save(path := tmp_path / f"{route}.json")
        assert not lost_keys(OUTPUT["to_dict"][route], json.loads(path.read_text(encoding="utf-8")))
    objects["standings"].save(tmp_path / "rows.csv")
    objects["plan"].write_sheet(tmp_path / "sheet.csv")
    for name, columns in OUTPUT["columns"].items():
        assert set(columns) <= set(header(tmp_path / name))


def test_a_saved_result_opens_with_all_that_it_held():
    saved = json.loads((RELEASED / "result.json").read_text(encoding="utf-8"))
    result = tdopt.load_result(RELEASED / "result.json")
    assert not lost_keys(dict(typed_keys(saved)), result.to_dict())
    assert (result.value, result.proof.lower_bound) == (saved["value"], saved["proof"]["lower_bound"])
    assert list(result.design) == [(each["point"], each["weight"]) for each in saved["design"]]


@pytest.mark.parametrize("name", COMMANDS["commands"])
def test_a_command_keeps_its_arguments_and_flags(command, name):
    pin = COMMANDS["commands"][name]
    code, out = command(f"{name.removeprefix('tdopt')} --help")
    arguments, flags, _ = read_help(out)
    assert code == 0
    for flag, was in pin["flags"].items():
        assert flags[flag]["takes_value"] == was["takes_value"], flag
        assert was.get("default") in (None, flags[flag]["default"]), flag
    assert not [flag for flag, now in flags.items() if now["required"]]
    assert len(arguments) >= len(pin["arguments"])
    for was, now in zip(pin["arguments"], arguments, strict=False):
        assert now["required"] <= was["required"] and now["many"] >= was["many"]
    assert not any(now["required"] for now in arguments[len(pin["arguments"]) :])


@pytest.mark.parametrize("line", COMMANDS["exit_codes"])
def test_a_command_line_keeps_its_exit_code(command, line):
    assert command(line)[0] == COMMANDS["exit_codes"][line]


def test_ctrl_c_keeps_its_exit_code(command, monkeypatch):
    class Interrupting(io.StringIO):
        def write(self, text):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Interrupting())
        assert command("examples")[0] == COMMANDS["ctrl_c"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_keeps_its_exit_code():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "tdopt", "--version"], stdout=writing)
    os.close(writing)
    assert done.returncode == COMMANDS["closed_pipe"]


def test_the_examples_keep_their_names(command):
    listed = {line.split()[0] for line in command("examples")[1].splitlines() if line.strip()}
    assert set(WORDS["examples"]) <= listed


@pytest.mark.parametrize("method", WORDS["methods"])
def test_a_method_keeps_its_name(objects, method):
    assert tdopt.solve(objects["problem"], method=method, max_iterations=1, proof=False).method == method


@pytest.mark.parametrize("name", WORDS["profiles"])
def test_a_shipped_profile_keeps_its_name(objects, name):
    ours = {"weights": "highs", "fit": "levenberg", "point": "enumerate", "full": "highs", "proof": "scip"}
    assert tdopt.solve(objects["problem"], profile=name, solvers=ours, proof=False).profile == name


def test_each_setting_is_a_keyword_of_solve(objects):
    assert tdopt.solve(objects["problem"], **WORDS["settings"]).converged


@pytest.mark.parametrize("route", WORDS["plots"])
def test_the_kinds_of_plot_keep_their_names(objects, route):
    for kind in WORDS["plots"][route]:
        assert objects[route].plot(kind).axes


@pytest.mark.parametrize("name", WORDS["problem_files"])
def test_a_problem_file_opens_with_the_same_meaning(name):
    problem, pin = tdopt.load(RELEASED / "problems" / name), WORDS["problem_files"][name]
    assert meaning(problem) == pin


def meaning(problem):
    """What a file's keys and their defaults came to, in JSON's types."""
    mesh, models = problem.mesh, problem.models.items()
    return {
        "criterion": problem.criterion,
        "combine": problem.combine,
        "family": problem.noise.family,
        "responses": list(problem.responses),
        "comparisons": [[each.reference, each.rival, each.weight] for each in problem.comparisons],
        "values": {name: model.values for name, model in models},
        "bounds": {name: {p: list(pair) for p, pair in model.bounds.items()} for name, model in models},
        "prior_rows": {name: len(model.prior.weights) for name, model in models if model.prior},
        "mesh": mesh and [mesh.scheme, mesh.elements],
        "start": problem.start and [[point, weight] for point, weight in problem.start],
    }


@pytest.mark.parametrize("name", ["settings.yaml", "roles.yaml"])
def test_a_profile_opens_and_is_obeyed(objects, name):
    result = tdopt.solve(objects["problem"], profile=RELEASED / "profiles" / name)
    assert (result.status, result.method, result.proof) == ("converged", "2-adapt-md", None)


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        ("(a, b=1, *, c=2, **more)", False),
        ("(a=0, b=1, new=None, c=2, *, newer=None, **rest)", False),
        ("(a, b=1, *, c=2)", True),
        ("(a, b=1, **more)", True),
        ("(z, b=1, *, c=2, **more)", True),
        ("(a, new=None, b=1, *, c=2, **more)", True),
        ("(a, *, b=1, c=2, **more)", True),
        ("(a, /, b=1, *, c=2, **more)", True),
        ("(a, b, *, c=2, **more)", True),
        ("(a, b=3, *, c=2, **more)", True),
        ("(a, b=1, *, c=2, new, **more)", True),
    ],
)
def test_the_check_of_arguments_allows_additions_only(now, breaks):
    def function():
        pass

    function.__signature__ = signature_of(now)
    assert any(broken_calls("(a, b=1, *, c=2, **more)", function)) == breaks
