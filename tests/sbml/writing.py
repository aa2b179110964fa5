"""Small SBML files for the tests, from a few words each."""

import libsbml

import tdopt

CORE = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
#: The list that each kind of element stands in, in the order that SBML wants.
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2].replace("\n", "")


def flag(value):
    return str(bool(value)).lower()


def compartment(name="cell", size=1, constant=True):
    return f'<compartment id="{name}" size="{size}" spatialDimensions="3" constant="{flag(constant)}"/>'


def species(name, start, home="cell", *, given="Concentration", amount=False, boundary=False, more=""):
    return (
        f'<species id="{name}" compartment="{home}" initial{given}="{start}" constant="false" '
        f'hasOnlySubstanceUnits="{flag(amount)}" boundaryCondition="{flag(boundary)}" {more}/>'
    )


def parameter(name, value=None, constant=True):
    given = "" if value is None else f'value="{value}"'
    return f'<parameter id="{name}" {given} constant="{flag(constant)}"/>'


def element(tag, attributes, formula):
    return f"<{tag} {attributes}>{math(formula)}</{tag}>"


def function(name, formula):
    return element("functionDefinition", f'id="{name}"', formula)


def initially(name, formula):
    return element("initialAssignment", f'symbol="{name}"', formula)


def always(name, formula):
    return element("assignmentRule", f'variable="{name}"', formula)


def rate(name, formula):
    return element("rateRule", f'variable="{name}"', formula)


def reaction(name, reactants, products, law, local=None):
    def side(tag, counts):
        entries = "".join(
            f'<speciesReference species="{each}" stoichiometry="{count}" constant="true"/>'
            for each, count in counts.items()
        )
        return f"<{tag}>{entries}</{tag}>" if counts else ""

    own = "".join(f'<localParameter id="{each}" value="{value}"/>' for each, value in (local or {}).items())
    own = f"<listOfLocalParameters>{own}</listOfLocalParameters>" if own else ""
    return (
        f'<reaction id="{name}" reversible="false">{side("listOfReactants", reactants)}'
        f"{side('listOfProducts', products)}<kineticLaw>{math(law)}{own}</kineticLaw></reaction>"
    )


def event(name, trigger, assign, true_before=True, more=""):
    values = "".join(element("eventAssignment", f'variable="{v}"', f) for v, f in assign.items())
    start = element("trigger", f'initialValue="{flag(true_before)}" persistent="true"', trigger)
    return (
        f'<event id="{name}" useValuesFromTriggerTime="true">{start}{more}'
        f"<listOfEventAssignments>{values}</listOfEventAssignments></event>"
    )


def lists(*elements):
    """The elements in their lists, one to a line."""
    grouped = {name: [] for name in LISTS.values()}
    for each in elements:
        grouped[LISTS[each[1:].replace(">", " ").split()[0]]].append(each)
    return "".join(
        f"<listOf{name}>\n" + "\n".join(own) + f"\n</listOf{name}>" for name, own in grouped.items() if own
    )


def write(path, *elements, inside="", after="", attributes=""):
    path.write_text(
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml {CORE} {attributes}>\n'
        f'<model id="main">{lists(*elements)}{inside}</model>{after}</sbml>\n'
    )
    return path


#: A turns into B at the rate k, in a compartment of size 2.
DECAY = (
    compartment(size=2),
    species("A", 3),
    species("B", 0),
    parameter("k", 0.5),
    reaction("step", {"A": 1}, {"B": 1}, "cell*k*A"),
)


def course(path, response, times, settings=None, **entries):
    """One response at ``times``, where each factor in ``settings`` has one value."""
    factors = {"t": (0, 10)} | {name: {"levels": [value]} for name, value in (settings or {}).items()}
    problem = tdopt.Problem(factors, {"m": tdopt.SBMLModel(path, time="t", responses=response, **entries)})
    simulation = tdopt.simulate(problem, [{"t": t, **(settings or {})} for t in times])
    assert not simulation.warnings
    return [row["y"] for row in simulation.rows()]
