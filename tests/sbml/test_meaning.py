"""Each part of SBML against a solution in closed form."""

import math

import numpy as np
import pytest

import tdopt
from tests.sbml.writing import (
    COMP,
    DECAY,
    always,
    compartment,
    course,
    event,
    function,
    initially,
    lists,
    parameter,
    rate,
    reaction,
    species,
    write,
)

T = np.array([0, 0.5, 1, 2, 4])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.xml"


def close(values):
    return pytest.approx(list(values), rel=1e-7, abs=1e-9)


def test_an_id_means_a_concentration_an_amount_or_a_rate(path):
    write(
        path,
        compartment(size=2),
        compartment("nucleus", 0.5),
        species("A", 6, given="Amount"),
        species("B", 1, "nucleus"),
        species("N", 4, amount=True),
        parameter("k", 0.5),
        reaction("step", {"A": 1}, {"B": 2, "N": 3}, "cell*k*A"),
    )
    used = 6 * (1 - np.exp(-T / 2))
    assert course(path, "A", T) == close(3 - used / 2)
    assert course(path, "B", T) == close(1 + 2 * used / 0.5)
    assert course(path, "N", T) == close(8 + 3 * used)
    assert course(path, "step", T) == close(3 * np.exp(-T / 2))


def test_boundary_species_conversion_factors_functions_and_local_parameters(path):
    write(
        path,
        function("minus", "lambda(x, y, x - y)"),
        function("swapped", "lambda(x, y, minus(y, x))"),
        compartment(),
        species("S", 2, boundary=True),
        species("P", 0, more='conversionFactor="c"'),
        parameter("c", 10),
        parameter("k", 99),
        reaction("make", {"S": 1}, {"P": 1}, "swapped(k, S)", {"k": 0.5}),
    )
    assert course(path, "P + S", T) == close(2 + 15 * T)
    assert course(path, "P", T, parameters={"make_k": 1}) == close(10 * T)
    with pytest.raises(tdopt.InputError, match=r"local parameter 'k'\. Write 'make_k'"):
        course(path, "P", T, parameters={"k": 1})


def test_a_growing_compartment_dilutes_its_species(path):
    write(
        path,
        compartment(size=2, constant=False),
        species("A", 3),
        species("inert", 5, boundary=True),
        parameter("slope", constant=False),
        rate("cell", "1"),
        always("slope", "rateOf(inert)"),
        reaction("loss", {"A": 1}, {}, "cell*A"),
    )
    assert course(path, "A", T) == close(6 * np.exp(-T) / (2 + T))
    assert course(path, "inert", T) == close(10 / (2 + T))
    assert course(path, "slope", T) == close(-10 / (2 + T) ** 2)
    assert course(path, "inert", T, {"cell": 4}) == close(20 / (4 + T))


def test_initial_assignments_hold_at_the_start_and_rules_always(path):
    write(
        path,
        *DECAY,
        parameter("start"),
        parameter("twice", constant=False),
        initially("start", "twice + time"),
        initially("A", "8*k"),
        always("twice", "2*A"),
    )
    assert course(path, "start", T) == close(8 + 0 * T)
    assert course(path, "twice", T) == close(8 * np.exp(-T / 2))
    assert course(path, "twice + start", T, {"k": 1}) == close(16 * np.exp(-T) + 16)
    assert course(path, "twice + start", T, {"A": 1}) == close(2 * np.exp(-T / 2) + 2)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-x^2 - -x + (-x)^2 - (x - 1)/(2/x)/x", 0.4 + 0.3),
        ("2^(x^2) + (2^x)^2 + root(3, x) + log(2, x)", 2**0.16 + 2**0.8 + 0.4 ** (1 / 3) + math.log2(0.4)),
        ("sec(x) + coth(x) + arccot(x)", 1 / math.cos(0.4) + 1 / math.tanh(0.4) + math.atan(2.5)),
        ("arcsinh(x) + arctanh(x) + arcsech(x)", math.asinh(0.4) + math.atanh(0.4) + math.acosh(2.5)),
        ("piecewise(1, x > 1, 2, xor(x > 0, x > 1, false), 3)", 2),
        ("(0 < x < 1) + piecewise(10, x, 0) + implies(x > 1, false) + min(x, 1, 2)", 12.4),
        ("floor(2.5)*factorial(3) + rem(7, 4) + x*pi", 15 + 0.4 * math.pi),
        (" + ".join(["x*time"] * 1500), 600),
    ],
    ids=range(8),
)
def test_mathematics(path, formula, value):
    write(path, parameter("x", 0), parameter("z", constant=False), always("z", formula))
    assert course(path, "z", [1], {"x": 0.4}) == close([value])


def test_piecewise_in_time(path):
    pulse = "piecewise(0, time - start < 0, 3, time <= 1.7, 0)"
    write(path, parameter("start", 0.3), parameter("x", 0, False), rate("x", pulse))
    assert course(path, "x", T) == close(3 * (T.clip(0.3, 1.7) - 0.3))


@pytest.mark.parametrize(
    ("trigger", "true_before", "fired"),
    [
        ("time >= when", True, [0, 0, 1, 1, 1]),
        ("time > when", True, [0, 0, 0, 1, 1]),
        ("when + 1 <= time/0.5", True, [0, 0, 1, 1, 1]),
        ("time >= 0", True, [0, 0, 0, 0, 0]),
        ("time >= 0", False, [1, 1, 1, 1, 1]),
        ("time < when", True, [0, 0, 0, 0, 0]),
        ("(time >= 0.2 && time < when) || time >= 3", True, [0, 1, 1, 1, 2]),
    ],
)
def test_an_event_fires_when_its_trigger_turns_true(path, trigger, true_before, fired):
    write(
        path, parameter("when", 9), parameter("n", 0, False), event("e", trigger, {"n": "n + 1"}, true_before)
    )
    assert course(path, "n", T, {"when": 1}) == close(fired)


def test_events_of_one_moment_read_the_values_before_it(path):
    swap = (event("one", "time >= 1", {"A": "B"}), event("two", "time >= 1", {"B": "A"}))
    write(path, *DECAY, *swap)
    after = 3 * (1 - math.exp(-0.5)) * np.exp((1 - T) / 2)
    assert course(path, "A", T) == close(np.where(T < 1, 3 * np.exp(-T / 2), after))


def test_an_event_that_resizes_a_compartment_keeps_the_amounts(path):
    write(path, compartment(size=2, constant=False), species("A", 3), event("e", "time >= 1", {"cell": "6"}))
    assert course(path, "A", T) == close([3, 3, 1, 1, 1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_level_2_as_windows_saves_it(path, encoding):
    mathml = '<math xmlns="http://www.w3.org/1998/Math/MathML"><ci>{}</ci></math>'
    path.write_text(
        '<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>'
        '<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>'
        '<listOfSpecies><species id="P" compartment="cell" initialAmount="0"/></listOfSpecies>'
        '<listOfParameters><parameter id="n" value="3"/></listOfParameters><listOfReactions><reaction id="r">'
        f'<listOfProducts><speciesReference species="P"><stoichiometryMath>{mathml.format("n")}'
        f"</stoichiometryMath></speciesReference></listOfProducts><kineticLaw>{mathml.format('v')}"
        '<listOfParameters><parameter id="v" value="4"/></listOfParameters></kineticLaw></reaction>'
        "</listOfReactions></model></sbml>",
        encoding=encoding,
    )
    assert course(path, "P", T) == close(6 * T)


def test_submodels_in_the_file_and_in_another(tmp_path, path):
    (tmp_path / "my parts").mkdir()
    part = write(tmp_path / "my parts" / "decay.xml", *DECAY)
    submodels = '<comp:submodel comp:id="near" comp:modelRef="own"/>'
    submodels += '<comp:submodel comp:id="far" comp:modelRef="other"/>'
    write(
        path,
        attributes=COMP,
        inside=f"<comp:listOfSubmodels>{submodels}</comp:listOfSubmodels>",
        after=f'<comp:listOfModelDefinitions><comp:modelDefinition id="own">{lists(*DECAY)}'
        "</comp:modelDefinition></comp:listOfModelDefinitions><comp:listOfExternalModelDefinitions>"
        '<comp:externalModelDefinition comp:id="other" comp:source="my parts/decay.xml"/>'
        "</comp:listOfExternalModelDefinitions>",
    )
    assert course(path, "near__A + far__A", T, {"far__k": 1}) == close(3 * np.exp(-T / 2) + 3 * np.exp(-T))
    assert tdopt.SBMLModel(path, time="t").files == (str(path), str(part))
