"""PEtab problems and bare SBML files become problem files that run."""

import re
import sys

import numpy as np
import pytest

import tdopt
from tdopt.importing.importer import import_problem
from tests.cli.running import run
from tests.sbml.writing import DECAY, compartment, parameter, reaction, species, write

#: R is made at the rate 1 + L, and lost at the rate k·R.
MODEL = (
    compartment(),
    species("R", 0),
    parameter("L", 7),
    parameter("k", 9),
    reaction("made", {}, {"R": 1}, "1 + L"),
    reaction("lost", {"R": 1}, {}, "k*R"),
)
TABLES = {
    "condition": "conditionId L\nlow 1 -\nhigh 3 -",
    "observable": "observableId observableFormula noiseFormula\n"
    "signal observableParameter1_signal*R+1 noiseParameter1_signal+0.1*R",
    "measurement": "observableId simulationConditionId time measurement "
    "observableParameters noiseParameters\n"
    "signal low 1 2 scale sd\nsignal high 4 9 scale sd",
    "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
    "k log10 0.01 10 0.5 1\nscale lin 1 5 2 1\nsd lin 0.1 1 0.3 1\nfast lin 0 9 4 0",
}
AT_REST = "observableId preequilibrationConditionId simulationConditionId time measurement\n"
PLAIN = "observableId observableFormula noiseFormula\nsignal R 1"
T = np.array([1, 4])


@pytest.fixture
def petab(tmp_path):
    """Writes a problem with some tables replaced, in which spaces stand for tabs and "-" for nothing."""

    def written(**tables):
        folder = tmp_path / "petab"
        folder.mkdir(exist_ok=True)
        write(folder / "model.xml", *MODEL)
        for kind, text in (TABLES | tables).items():
            (folder / f"{kind}.tsv").write_text(text.replace(" -", " ").replace(" ", "\t") + "\n")
        lists = "".join(
            f"  {kind}_files: [{kind}.tsv]\n" for kind in ("condition", "observable", "measurement")
        )
        (folder / "petab.yaml").write_text(
            f"format_version: 1\nparameter_file: parameter.tsv\nproblems:\n- sbml_files: [model.xml]\n{lists}"
        )
        return folder / "petab.yaml"

    return written


def imported(source):
    output = source.parent.with_name("problem.yaml")
    notes = import_problem(source, output).notes
    return tdopt.load(output), " ".join(notes)


def signal(problem, **settings):
    rows = tdopt.simulate(problem, [{"t": t, **settings} for t in T]).rows()
    return pytest.approx([row["signal"] for row in rows], rel=1e-6)


def test_values_bounds_observables_noise_conditions_and_times(petab):
    problem, _ = imported(petab())
    model = problem.models["published"]
    assert (model.values, model.bounds) == ({"k": 0.5, "scale": 2}, {"k": (0.01, 10), "scale": (1, 5)})
    assert (problem.space.sampling.fixed, problem.space.factors["L"].values) == ((1, 4), (1, 3))
    assert signal(problem, L=3) == 1 + 16 * (1 - np.exp(-T / 2))
    assert problem.noise.spread("signal", {}, {"signal": 9.0}) == pytest.approx(0.3 + 0.1 * 4)


def test_the_marked_rival_leads_to_a_run_sheet(petab, tmp_path, capfd):
    output = tmp_path / "problem.yaml"
    assert run(capfd, "import", petab(), "--output", output).code == 0
    before, mark, rival = output.read_text().partition("  # rival:")
    output.write_text(before + re.sub(r"(?m)^  # ", "  ", mark + rival))
    assert tdopt.load(output).models["rival"].values == {"k": 0, "scale": 2}
    assert run(capfd, "plan", output, "--runs", 4, "--output", tmp_path / "sheet.csv").code == 0
    assert (tmp_path / "sheet.csv").read_text().splitlines()[0] == "run,t,L,signal"


def test_conditions_that_name_parameters_or_leave_cells_empty(petab):
    problem, _ = imported(petab(condition="conditionId L R\nlow - 5\nhigh fast -"))
    assert signal(problem, condition="low") == 1 + 2 * (16 - 11 * np.exp(-T / 2))
    assert signal(problem, condition="high") == 1 + 20 * (1 - np.exp(-T / 2))


def test_pre_equilibration_under_two_conditions(petab):
    measurement = AT_REST + "signal none high 1 1\nsignal low high 4 1\nsignal none low 4 1"
    tables = {"condition": TABLES["condition"] + "\nnone 0", "observable": PLAIN}
    problem, _ = imported(petab(measurement=measurement, **tables))
    assert len(problem.space.candidates) == 3
    assert signal(problem, L=3, before="none") == 8 - 6 * np.exp(-T / 2)
    assert signal(problem, L=3, before="low") == 8 - 4 * np.exp(-T / 2)


def test_measurements_at_the_steady_state(petab):
    problem, _ = imported(
        petab(measurement=AT_REST + "signal - low inf 1\nsignal - high inf 1", observable=PLAIN)
    )
    assert [row["signal"] for row in tdopt.simulate(problem).rows()] == pytest.approx([4, 8])


def test_logarithmic_noise_and_a_start_at_which_it_is_undefined(petab):
    observable = "observableId observableFormula noiseFormula observableTransformation\nsignal R 0.1 log10"
    measurement = AT_REST + "signal - low 0 1\nsignal - low 1 1"
    problem, notes = imported(petab(observable=observable, measurement=measurement))
    assert (problem.noise.family, problem.noise.sd) == ("lognormal", {"signal": pytest.approx(0.2302585)})
    assert problem.space.sampling.fixed == (1,)
    assert "Time 0 is left out" in notes


def test_what_is_not_carried_over_is_listed(petab, tmp_path):
    more = "\nsignal low 2 2 3 sd\nsignal low 3 2 scale 0.5\nsignal low inf 2 scale sd"
    _, notes = imported(petab(measurement=TABLES["measurement"] + more))
    for words in (
        "scale or offset of 'signal' differs",
        "noise of 'signal' differs",
        "(time inf) are left out",
    ):
        assert words in notes
    assert "# - The noise of 'signal' differs" in (tmp_path / "problem.yaml").read_text()


def test_a_steady_state_of_a_model_that_reads_the_time_is_flagged(petab):
    source = petab(measurement=AT_REST + "signal - low inf 1", observable=PLAIN)
    write(source.with_name("model.xml"), *MODEL, reaction("late", {}, {"R": 1}, "piecewise(1, time > 5, 0)"))
    assert "the time stands at 0" in imported(source)[1]


def test_petab_formulas(petab):
    formula = "piecewise(2^3^2,time>2&&true,log(R,2))-R/4/k+max(1,-k**2)+0*exp(0-9^9^9^9)"
    problem, _ = imported(
        petab(observable=PLAIN.replace(" R ", f" {formula} "), measurement=AT_REST + "signal - low 1 1")
    )
    r = 4 * (1 - np.exp(-T / 2))
    assert signal(problem) == np.array([np.log2(r[0]), 512]) - r / 2 + 1


def test_a_bare_sbml_file_and_no_overwriting(tmp_path, capfd):
    source, output = write(tmp_path / "true.xml", *DECAY, parameter("t", 1)), tmp_path / "problem.yaml"
    assert "placeholders" in run(capfd, "import", source, "-o", output).out
    [row] = tdopt.simulate(tdopt.load(output), {"time": [2]}).rows()
    assert (row["A"], row["B"]) == pytest.approx((3 / np.e, 3 - 3 / np.e))
    output.write_text("edited")
    done = run(capfd, "import", source, "-o", output)
    assert (done.code, output.read_text()) == (2, "edited")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"measurement": AT_REST + "signal - lo 1 1"},
            "measurement.tsv:2: .*'lo' is unknown. Did you mean 'low'",
        ),
        ({"measurement": AT_REST + "signal - low 1 1"}, "give no value for 'observableParameter1_signal'"),
        ({"measurement": "observableId,time\nsignal,1"}, "measurement.tsv: .*no column 'observableId'"),
        ({"observable": PLAIN.replace(" R ", " R+( ")}, "observable.tsv:2: .*not in PEtab's notation"),
        ({"observable": PLAIN.replace(" R ", " RR ")}, "uses 'RR'"),
        ({"condition": "conditionId L\nlow 1\nhigh fst"}, "sets 'L' to 'fst'.*Did you mean 'fast'"),
        (
            {"condition": "conditionId L\nlow 1\nlow 2"},
            "condition.tsv:3: the id 'low' is in this table twice",
        ),
    ],
)
def test_a_broken_problem_writes_nothing(petab, tmp_path, tables, message):
    with pytest.raises(tdopt.InputError, match=message):
        imported(petab(**tables))
    assert not (tmp_path / "problem.yaml").exists()


def test_a_problem_reads_its_own_folder_alone(petab, tmp_path):
    source = petab()
    outside, text = write(tmp_path / "outside.xml", *MODEL), source.read_text()
    for name in ("../outside.xml", outside.as_uri()):
        source.write_text(text.replace("model.xml", name))
        with pytest.raises(tdopt.InputError, match="lies outside its own folder"):
            imported(source)


def test_a_missing_library_says_how_to_install_it(petab, monkeypatch):
    monkeypatch.setitem(sys.modules, "petab.v1", None)
    with pytest.raises(tdopt.InputError, match=re.escape("pip install 'tdopt[sbml]'")):
        imported(petab())
