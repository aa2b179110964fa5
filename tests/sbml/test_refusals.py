"""What tdopt does not cover is named, and no file gets beyond its folder or past a limit."""

import gzip
import sys

import pytest

import tdopt
from tests.sbml.writing import (
    COMP,
    CORE,
    DECAY,
    always,
    course,
    element,
    event,
    function,
    parameter,
    rate,
    reaction,
    write,
)

Z = parameter("z", 0, constant=False)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "models").mkdir()
    return tmp_path / "models" / "model.xml"


def refusal(path):
    with pytest.raises(tdopt.InputError) as caught:
        course(path, "1", [1])
    return str(caught.value)


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        ([always("z", "delay(A, 1)")], "model.xml:12: the rule for 'z' uses 'delay'"),
        ([element("algebraicRule", "", "z - A")], "has an algebraic rule"),
        ([element("constraint", "", "A > 0")], "has a constraint"),
        (
            [event("low", "A < 1", {"z": "1"})],
            "'low' in its SBML file, which is triggered by the state of 'A'",
        ),
        ([event("wave", "sin(time) > 0", {"z": "1"})], "does not simply compare the time"),
        ([event("late", "time > 1", {"z": "1"}, more=element("delay", "", "2"))], "'late' has a delay"),
        ([event(name, "time > 1", {"z": name[1]}) for name in ("e1", "e2")], "depend on their order"),
        ([rate("z", "floor(time)")], "has 'floor' in its SBML file"),
        ([rate("z", "kk")], "uses 'kk', and nothing has that id. Did you mean 'k'?"),
        ([rate("zz", "1")], "names 'zz', and no species or compartment or parameter has that id"),
        ([rate("z", "1"), always("z", "1")], "'z' has two rules"),
        ([rate("A", "1")], "changes 'A', which is constant or has a rule"),
        ([rate("z", "f(1)")], "calls 'f', and no function has that id"),
        ([parameter("A", 1)], "the id 'A' is that of a species too"),
        ([parameter("open"), rate("z", "open")], "needs a value for the parameter 'open'"),
        ([always("z", "z + 1"), reaction("r", {"A": 1}, {}, "z")], "in a circle: 'z'"),
        ([function("f", "lambda(x, g(x))"), function("g", "lambda(x, f(x))")], "calls itself"),
    ],
)
def test_what_is_not_covered_or_not_valid_is_named(path, elements, message):
    assert message in refusal(write(path, *DECAY, Z, *elements))


def test_fast_reactions_packages_and_level_1(path):
    text = write(path, *DECAY).read_text()
    first_version = text.replace("version2", "version1").replace('version="2"', 'version="1"')
    path.write_text(first_version.replace("reversible=", 'fast="true" reversible='))
    assert "'step' is a fast reaction" in refusal(path)
    qual = 'xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"'
    assert "the SBML package 'qual'" in refusal(write(path, *DECAY, attributes=qual))
    path.write_text('<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model/></sbml>')
    assert "level 1" in refusal(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"factors: {}", "model.xml:1: this is not well-formed XML"),
        (f"<sbml {CORE}>\n<model>\n</sbml>".encode(), "model.xml:3: this is not well-formed XML: mismatched"),
        (b"<html/>", "not SBML: it opens with <html>"),
        (f"<sbml {CORE}/>".encode(), "holds no model"),
        (
            f"<sbml {CORE}><model><listOfSpecies>\n<species/></listOfSpecies></model></sbml>".encode(),
            ":2: this is not valid SBML",
        ),
        (gzip.compress(b" " * 1000), "an archive"),
        (f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "other.xml">]><sbml {CORE}>&e;</sbml>'.encode(), "DOCTYPE"),
        (b"<sbml>" + b"<a>" * 5000, "nested past the limit"),
        (b"<sbml><apply>" + b"<pi/>" * 6000 + b"</apply></sbml>", "more operands"),
    ],
    ids=range(10),
)
def test_broken_files(path, content, message):
    path.write_bytes(content)
    assert message in refusal(path)


def submodels(*models):
    entries = "".join(f'<comp:submodel comp:id="s{k}" comp:modelRef="{m}"/>' for k, m in enumerate(models))
    return f"<comp:listOfSubmodels>{entries}</comp:listOfSubmodels>"


def refer(path, source):
    external = f'<comp:externalModelDefinition comp:id="other" comp:source="{source}"/>'
    after = f"<comp:listOfExternalModelDefinitions>{external}</comp:listOfExternalModelDefinitions>"
    return write(path, attributes=COMP, inside=submodels("other"), after=after)


def test_a_submodel_comes_from_the_files_own_folder_alone(path, tmp_path):
    outside = write(tmp_path / "outside.xml", *DECAY)
    path.with_name("link.xml").symlink_to(outside)
    for source in ("../outside.xml", outside, outside.as_uri(), "link.xml", "urn:example:model"):
        assert "lies outside its own folder" in refusal(refer(path, source))
    refer(path.with_name("between.xml"), "../outside.xml")
    assert "between.xml:3: this file refers to '../outside.xml'" in refusal(refer(path, "between.xml"))
    assert "does not exist" in refusal(refer(path, "lost.xml"))
    assert "contains itself" in refusal(refer(path, path.name))


def test_submodels_that_multiply_are_refused(path):
    nested = "".join(
        f'<comp:modelDefinition id="m{k}">{submodels(*[f"m{k + 1}"] * 10)}</comp:modelDefinition>'
        for k in range(12)
    )
    after = (
        f'<comp:listOfModelDefinitions>{nested}<comp:modelDefinition id="m12"/></comp:listOfModelDefinitions>'
    )
    assert "expand past the limit" in refusal(
        write(path, attributes=COMP, inside=submodels("m0"), after=after)
    )


def test_formulas_that_multiply_are_refused(path):
    functions = [function(f"f{k + 1}", f"lambda(x, f{k}(f{k}(x)))") for k in range(40)]
    assert "expands past the limit" in refusal(write(path, function("f0", "lambda(x, x*x)"), *functions))
    symbols = [parameter(f"p{k}", 1, constant=False) for k in range(61)]
    doubling = [always(f"p{k + 1}", f"p{k} + p{k}") for k in range(60)]
    assert "expands past the limit" in refusal(write(path, *symbols, *doubling, rate("p0", "p60")))


def test_a_missing_library_says_how_to_install_it(path, monkeypatch):
    write(path, *DECAY)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "pip install 'tdopt[sbml]'" in refusal(path)
