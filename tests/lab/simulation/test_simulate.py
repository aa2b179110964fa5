"""Predictions, at given points and over the space, for each kind of model."""

import json

import numpy as np
import pyomo.environ as pyo
import pytest

import tdopt
from tests.cli.running import run

RUNS = """
factors:
  t: {range: [0, 8], samples: 2, spacing: 1}
  strain: {levels: [wild, mutant]}
units: {t: h, c: mM}
noise: {sd: 0.01, limit: 0.1}
models:
  decay:
    parameters: {k: {value: 0.5, bounds: [0.1, 2]}}
    time: t
    states: {c: {initial: 'if(strain == "wild", 1, 2)', rate: -k*c}}
  line:
    parameters: {a: [0, 5], b: [-5, 5]}
    responses: {c: a + b*t}
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text(RUNS)
    return tmp_path / "p.yaml"


def column(simulation, name, model=None):
    return [row[name] for row in simulation.rows(model)]


def test_every_kind_of_model():
    m = pyo.ConcreteModel()
    m.x, m.k, m.y = pyo.Var(initialize=1), pyo.Var(initialize=2), pyo.Var(initialize=1)
    m.balance = pyo.Constraint(expr=pyo.log(m.y) == -m.k * m.x)
    for name, component, value in (
        ("experiment_inputs", m.x, None),
        ("unknown_parameters", m.k, 2),
        ("experiment_outputs", m.y, None),
    ):
        m.add_component(name, pyo.Suffix())
        m.component(name)[component] = value
    models = {
        "formula": tdopt.Model("exp(-k*x)", {"k": 2}),
        "ode": tdopt.ODEModel({"y": "-2*y"}, time="x", initial={"y": 1}),
        "box": tdopt.BlackBox(lambda x: np.exp(-2 * x)),
        "pyomo": tdopt.PyomoModel(m, parameters={"k": 2}),
    }
    simulation = tdopt.simulate(tdopt.Problem({"x": (0, 1)}, models))
    x = np.linspace(0, 1, 21)
    for name in models:
        assert column(simulation, "x", name) == pytest.approx(x)
        assert column(simulation, "y", name) == pytest.approx(np.exp(-2 * x), rel=1e-7)


def test_a_table_has_a_row_for_each_run_or_for_each_sample(file):
    problem = tdopt.load(file)
    file.with_name("runs.csv").write_text("strain,t_1,t_2,count\nmutant,1,4,2\nwild,0,9,1\n")
    file.with_name("samples.csv").write_text(
        "t (h);strain\n1;mutant\n4;mutant\n1;mutant\n4;mutant\n0;wild\n9;wild"
    )
    for table in ("runs.csv", "samples.csv"):
        simulation = tdopt.simulate(problem, table)
        assert column(simulation, "run") == [1, 1, 2, 2, 3, 3]
        assert column(simulation, "strain") == ["mutant"] * 4 + ["wild"] * 2
        times = np.array([1, 4, 1, 4, 0, 9])
        assert column(simulation, "c") == pytest.approx([2, 2, 2, 2, 1, 1] * np.exp(-times / 2), rel=1e-7)


def test_a_column_that_is_no_factor_is_named(file):
    file.with_name("points.csv").write_text("a,time\n1,2\n")
    problem = tdopt.Problem({"a": (0, 2), "t": {"samples": [1, 3]}}, {"m": tdopt.Model("a*t")})
    assert "no factor is named 'time'" in tdopt.simulate(problem, "points.csv").warnings[0]


def test_the_grid_keeps_to_fixed_samples_and_constraints():
    factors = {"a": (0, 2), "t": {"samples": [1, 3]}, "b": {"levels": [1, 2]}}
    simulation = tdopt.simulate(
        tdopt.Problem(factors, {"m": tdopt.Model("a*t + b")}, constraints="a + b <= 3")
    )
    rows = simulation.rows()
    assert all(row["a"] + row["b"] <= 3 + 1e-9 and row["y"] == row["a"] * row["t"] + row["b"] for row in rows)
    assert column(simulation, "t") == [1, 3] * (len(rows) // 2)
    assert {(0, 1), (2, 1), (1, 2)} <= {(row["a"], row["b"]) for row in rows}


def test_a_prior_gives_its_mean_and_a_failure_is_told():
    model = tdopt.Model("k*log(x)", {"k": (0, 9)}, prior={"k": [1, 5], "weight": [3, 1]})
    simulation = tdopt.simulate(tdopt.Problem({"x": (0, 3)}, {"m": model}), {"x": [np.e, 0]})
    assert [sample["responses"]["y"] for sample in simulation.to_dict()["models"]["m"]] == [2, None]
    assert "mean of its prior: k = 2" in simulation.warnings[0]
    assert "no finite 'y' at x = 0" in simulation.warnings[1]


def test_the_command_prints_json_and_draws(file, capfd):
    file.with_name("points.csv").write_text("t,strain\n2,wild\n")
    done = run(capfd, "simulate", file, "points.csv", "--json", "--plot", "figure.svg")
    printed = json.loads(done.out)
    [sample] = printed["models"]["decay"]
    assert sample["point"] == {"t": 2, "strain": "wild"}
    assert sample["responses"] == {"c": pytest.approx(np.exp(-1))}
    assert "Left out for lack of values: 'line'" in printed["warnings"][0]
    assert "<svg" in file.with_name("figure.svg").read_text()


def test_the_plot_has_a_course_for_each_setting(file):
    [axes] = tdopt.simulate(tdopt.load(file)).plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("t (h)", "c (mM)")
    starts = {line.get_label(): line.get_ydata()[0] for line in axes.lines}
    assert starts == {"strain = wild": 1, "strain = mutant": 2, "limit of detection": 0.1}


def test_noise_fills_a_sheet_that_analyze_reads(file, capfd):
    settings = [(strain, t) for strain in ("wild", "mutant") for t in (0, 2, 1, 8)] * 2
    rows = [f"R{k // 2},{t},{strain}," for k, (strain, t) in enumerate(settings)]
    file.with_name("sheet.csv").write_text("\n".join(["run,t (h),strain,c (mM)", *rows]))
    for name, seed in (("a.csv", 1), ("b.csv", 1), ("c.csv", 2)):
        assert run(capfd, "simulate", file, "sheet.csv", "--noise", "--seed", seed, "-o", name).code == 0
    first, same, other = (file.with_name(name).read_text() for name in ("a.csv", "b.csv", "c.csv"))
    assert first == same != other
    assert "R1,8,wild,<0.1\n" in first
    again = tdopt.simulate(tdopt.load(file), "a.csv", model="decay")
    assert (column(again, "run")[:3], again.warnings) == (["R0", "R0", "R1"], ())
    analysis = tdopt.analyze(tdopt.load(file), "a.csv")
    assert analysis.winner == "decay"
    assert analysis.fits[0].parameters["k"] == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            ["--model", "line"],
            "p.yaml:13: model 'line' cannot be simulated, since it has no value for 'a', 'b'",
        ),
        (["--model", "decy"], "Did you mean 'decay'?"),
        (["points.csv"], "points.csv:3: the time -1 is negative"),
        (["points.csv", "--output", "points.csv"], "would overwrite the input"),
        (["--output", "points.csv"], "is not overwritten"),
        (["--plot", "figure.txt"], "must end in .png"),
    ],
)
def test_bad_input(file, capfd, arguments, message):
    file.with_name("points.csv").write_text("t,strain\n1,wild\n-1,wild\n")
    done = run(capfd, "simulate", file.name, *arguments)
    assert done.code == 2
    assert message in done.err


def test_a_mixture_is_simulated_and_drawn_only_where_it_adds_up():
    factors = dict.fromkeys("abc", (0, 1))
    simulation = tdopt.simulate(
        tdopt.Problem(factors, {"m": tdopt.Model("a + b + c")}, constraints="a + b + c == 1")
    )
    assert column(simulation, "y") == pytest.approx([1] * 66)
    assert simulation.plot().axes[0].lines[0].get_ydata() == pytest.approx([1] * 66)
