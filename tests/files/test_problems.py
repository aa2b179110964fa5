import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tdopt import limits
from tdopt.errors import InputError
from tdopt.files.problem_schema import json_schema
from tdopt.files.problems import load
from tdopt.files.yaml_file import read_yaml
from tdopt.problem.design import Design
from tdopt.problem.mesh import Mesh
from tdopt.problem.problem import Comparison
from tdopt.problem.space import Levels, Range

ROOT = Path(__file__).parents[2]
BASE = """\
factors:
  x: [0, 5]
models:
  modified:
    parameters: {V: 1, K: 1}
    responses:
      y: V*x/(K + x) + x
  plain:
    parameters: {V: [0.1, 5], K: [0.1, 5]}
    responses:
      y: V*x/(K + x)
"""
EVERYTHING = """\
$schema: problem.schema.json
format: 1
name: 2024
factors:
  t: {range: [0, 10], step: 0.5}
  A0: {levels: [1, 2]}
candidates: [{t: 1, A0: 1}, {t: 2, A0: 2}]
constraints: [t*A0 <= 15]
models:
  second:
    parameters: {k: {value: 1, bounds: [0, 2]}}
    prior: {distributions: {k: {lognormal: [1, 0.1]}}, samples: 8, seed: 3}
    define: {r: k*A^2}
    time: t
    states: {A: {initial: A0, rate: -r}}
  null:
    parameters: {k: [0, 2]}
    responses: {A: A0*exp(-k*t)}
comparisons: [{reference: second, rival: null, weight: 2}]
combine: maximin
criterion: KL
noise: {family: lognormal, sd: {A: 0.1}}
mesh: {scheme: backward, elements: 20}
start: [{point: {t: 1, A0: 1}, weight: 1}, {point: {t: 2, A0: 2}, weight: 3}]
"""
FUZZING = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=120,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(text, table=""):
        Path("p.yaml").write_text(text, encoding="utf-8")
        Path("t.csv").write_text(table, encoding="utf-8")
        return load("p.yaml")

    return read


@pytest.mark.parametrize("path", sorted(ROOT.glob("models/*.yaml")), ids=lambda path: path.stem)
def test_shipped_problems_load_and_fit_the_schema(path):
    data = read_yaml(path).data
    jsonschema.Draft202012Validator(json_schema()).validate(data)
    assert list(load(path).models) == list(data["models"])


def test_the_published_schema_is_current():
    published = json.loads((ROOT / "docs/problem.schema.json").read_text())
    assert published == json_schema(), "Run: python -m tdopt.files.problem_schema > docs/problem.schema.json"
    assert not jsonschema.Draft202012Validator(published).is_valid({"models": {}, "factor": {}})


def test_every_key(read):
    problem = read(EVERYTHING)
    assert (problem.name, problem.combine, problem.criterion) == ("2024", "maximin", "KL")
    assert problem.space.factors == {"t": Range(0, 10, 0.5), "A0": Levels([1, 2])}
    assert problem.space.candidates.tolist() == [[1, 1], [2, 2]]
    assert [constraint.text for constraint in problem.space.constraints] == ["t*A0 <= 15"]
    assert problem.models["second"].prior.values.shape == (8, 1)
    assert problem.models["second"].rates({"k": 2.0, "A": 3.0}) == {"A": -18}
    assert problem.comparisons == (Comparison("second", "null", 2),)
    assert (problem.noise.family, problem.noise.sd) == ("lognormal", {"A": 0.1})
    assert problem.mesh == Mesh("backward", 20)
    assert problem.start == Design({"t": [1, 2], "A0": [1, 2]}, [1, 3])
    assert problem.error("wrong", "models", "null", "responses", "A").place == "p.yaml:18"


def test_tables_are_found_beside_the_problem(tmp_path):
    (tmp_path / "t.csv").write_text("x;K;weight\n1;0,5;1\n2;2;3\n")
    text = BASE.replace("K: 1}", "K: 1}\n    prior: t.csv") + "start: t.csv\n"
    (tmp_path / "p.yaml").write_text(text)
    problem = load(tmp_path / "p.yaml")
    assert problem.models["modified"].prior.values.tolist() == [[0.5], [2]]
    assert problem.start == Design({"x": [1, 2]}, [1, 3])
    assert set(problem.source.tables) == {str(tmp_path / "t.csv")}


def test_candidates_stand_for_the_factors(read):
    problem = read(BASE.replace("factors:\n  x: [0, 5]", "candidates: t.csv"), "label,X,V\na,1,7\nb,3,7\n")
    assert problem.space.factors == {"x": Levels([1, 3])}


def test_a_wrong_candidate_is_placed_in_its_table(read):
    with pytest.raises(InputError, match=r"^t.csv:4: .* x = 9 is outside"):
        read(BASE + "candidates: t.csv", "x\n1\n\n9\n")


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        (BASE, "", 1, "the file is empty"),
        (BASE, "x,y\n1,2", 1, "not a problem file"),
        (BASE, "name: a", 1, "the file lacks the key 'models'"),
        ("models:", "modles:", 3, "unknown key 'modles'. Did you mean 'models'?"),
        ("responses:", "response:", 6, "in 'models.modified'. Did you mean 'responses'?"),
        ("[0, 5]", "{level: [1]}", 2, "Did you mean 'levels'?"),
        ("K: 1}", "K: {valeu: 1}}", 5, "Did you mean 'value'?"),
        ("[0, 5]", "[5, 0]", 2, "reversed bounds [5, 0]"),
        ("[0, 5]", "[0]", 2, "needs two bounds"),
        ("[0, 5]", "0-5", 2, "'factors.x' must be a range [low, high], or {levels: [...]}, not '0-5'."),
        ("[0, 5]", "[0,5, 1,5]", 2, "decimal comma"),
        (
            "[0, 5]",
            "[0, 2*pi]",
            2,
            "entry 2 of 'factors.x' must be a number, not '2*pi'. Write 6.28318530718.",
        ),
        ("[0, 5]", "[0, .inf]", 2, "must be a finite number"),
        ("[0, 5]", "[0, true]", 2, "must be a number, not true"),
        ("{V: 1, K: 1}", "\n      V: 1\n      K: 0,5", 7, "decimal comma"),
        ("K: 1}", "K: }", 5, "parameter 'K' is missing its value or its bounds"),
        ("K: 1}", "K: [1, 2]}", 5, "its parameter 'K' needs a value"),
        (
            "(K + x)\n",
            "(Km + x)\n",
            11,
            "model 'plain' uses 'Km', which is not a factor or a parameter. Did you mean 'K'?",
        ),
        ("{V: 1, K: 1}", "{V: 1, K: 1, μ: 1}\n    define: {a: \u00b5}", 6, "typed with other characters"),
        ("+ x\n", "+ 2x\n", 7, "model 'modified' has the formula"),
        ("y: V*x/(K + x)\n", "z: V*x\n", 10, "do not match those of 'modified'"),
        ("y: V*x/(K + x)\n", "y:\n", 11, "is missing its value. Write a formula or a number."),
        ("K: 1}", "K: 1}\n    time: x", 6, "has 'time' but no 'states'"),
        ("K: 1}", "K: 1}\n    states: {A: {initial: 0, rate: 1}}", 4, "needs 'time'"),
        (
            "K: 1}",
            "K: 1}\n    states: {A: {rate: 1}}",
            6,
            "'models.modified.states.A' lacks the key 'initial'",
        ),
        ("K: 1}", "K: 1}\n    prior: absent.csv", 6, "the table 'absent.csv' does not exist"),
        ("K: 1}", "K: 1}\n    prior: {distributions: {K: {norml: [1, 1]}}}", 6, "Did you mean 'normal'?"),
    ],
)
def test_refused_changes(read, old, new, line, message):
    with pytest.raises(InputError) as caught:
        read(BASE.replace(old, new, 1))
    assert caught.value.place == f"p.yaml:{line}"
    assert message in caught.value.message


@pytest.mark.parametrize(
    ("addition", "line", "message"),
    [
        ("format: 2\nnovelty: 1", 12, "in format 2, and this tdopt reads format 1"),
        ("criterion: kl", 12, "Did you mean 'KL'?"),
        ("noise: {family: poison}", 12, "Did you mean 'poisson'?"),
        ("mesh: {elements: 1e9}", 12, "above the limit of 2,000"),
        ("constraints:\n- x <= 4\n- x != 1", 14, "constraint 2 is 'x != 1', which has the unknown"),
        ("comparisons:\n- reference: modified\n  rival: plane", 14, "Did you mean 'plain'?"),
        (
            "comparisons:\n- {reference: modified, rivl: plain}",
            13,
            "entry 1 of 'comparisons'. Did you mean 'rival'?",
        ),
        ("candidates:\n- {x: 1}\n- {x: 6}", 14, "x = 6 is outside"),
        ("start:\n- {point: {x: 1}}\n- {point: {x: 6}}", 14, "x = 6 is outside"),
        ("start:\n- {point: {x: 1}, weight: 1}\n- {point: {x: 2}}", 14, "for every point"),
    ],
)
def test_refused_additions(read, addition, line, message):
    with pytest.raises(InputError) as caught:
        read(BASE + addition)
    assert caught.value.place == f"p.yaml:{line}"
    assert message in caught.value.message


SQUARINGS = ", ".join(f"d{k + 1}: d{k}*d{k} + 1" for k in range(200))
LAUGHS = "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]\n" for k in range(20))
MANY = [f"p{k}" for k in range(40)]
WIDE_PRIOR = {"distributions": {name: {"normal": [0, 1]} for name in MANY}, "samples": 100_000}
PAST_A_LIMIT = {
    "bytes": BASE + "#" * 250_000,
    "aliases": "a0: &a0 [1]\n" + LAUGHS,
    "nesting": "a: " + "[" * 40,
    "formula length": BASE.replace("+ x", "+ x" * 10_000),
    "formula nesting": BASE.replace("+ x", f"+ {'(' * 200}x{')' * 200}"),
    "definitions written out": BASE.replace("K: 1}", f"K: 1}}\n    define: {{d0: x, {SQUARINGS}}}"),
    "lattice": BASE.replace("  x: [0, 5]", "\n".join(f"  {n}: {{levels: [1, 2, 3]}}" for n in ["x", *MANY])),
    "prior": BASE.replace("K: 1}", f"K: 1}}\n    prior: {json.dumps(WIDE_PRIOR)}"),
}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused(read, limit):
    with pytest.raises(InputError, match="the limit of"):
        read(PAST_A_LIMIT[limit])


def test_a_row_of_totals_is_not_a_candidate(read):
    assert len(read(BASE + "candidates: t.csv", "label,x\na,1\nb,2\nc,3").space.candidates) == 3
    with pytest.raises(InputError, match=r"^t.csv:4: this row holds the totals"):
        read(BASE + "candidates: t.csv", "label,x\na,1\nb,2\nTotal,3")


def test_loading_imports_nothing_slow():
    slow = "{'scipy', 'pandas', 'matplotlib', 'openpyxl', 'pyomo.environ'}"
    script = (
        "import sys; from tdopt.files.problems import load; load('models/sigmoid_bayesian.yaml'); "
        f"print(sorted({slow} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).strip() == "[]"


def assert_loads_or_is_placed(read, text):
    try:
        assert read(text, "t,A0,k\n1,1,1\n").comparisons
    except InputError as error:
        assert error.place.startswith(("p.yaml", "t.csv"))


@FUZZING
@given(
    st.integers(0, len(EVERYTHING)),
    st.integers(0, 8),
    st.text("[]{}:,-&*!#|>?%'\"\\ \t\n01", max_size=4) | st.text(max_size=3),
)
def test_only_input_errors_escape_from_damaged_text(read, start, length, insertion):
    assert_loads_or_is_placed(read, EVERYTHING[:start] + insertion + EVERYTHING[start + length :])


WORDS = st.sampled_from(["", "t", "k", "A", "t.csv", "1/0", "levels", "value", "normal", "point", "<list>"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


@FUZZING
@given(st.data(), VALUES)
def test_only_input_errors_escape_from_wrong_values(read, data, value):
    Path("whole.yaml").write_text(EVERYTHING)
    document = read_yaml("whole.yaml")
    *parents, last = data.draw(st.sampled_from([key for key in document.lines if key]))
    entry = document.data
    for parent in parents:
        entry = entry[parent]
    entry[last] = value
    assert_loads_or_is_placed(read, json.dumps(document.data))


def test_the_manual_states_every_limit():
    rows = re.findall(r"(?m)^\|[^|]+\| ([0-9,]+) \|", (ROOT / "docs/limits.md").read_text(encoding="utf-8"))
    assert sorted(rows) == sorted(f"{value:,}" for name, value in vars(limits).items() if name.isupper())
