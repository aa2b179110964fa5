"""What an SBML file says, copied out of libSBML. What tdopt does not cover is refused here, by name.

The meaning of each element is that of the SBML specification, Level 3 Version 2 Core, section 4.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from tdopt.errors import listing, suggestion
from tdopt.sbml.document import Document, read_document
from tdopt.sbml.expressions import Node, apply, names, refused
from tdopt.sbml.mathml import TIME, MathReader


@dataclass(frozen=True)
class Event:
    """When ``trigger`` turns true, each id in ``assign`` gets a new value."""

    name: str
    trigger: Node
    true_before_start: bool
    assign: dict[str, Node]
    #: Whether the values are computed before any other event of the same moment has acted.
    values_from_trigger: bool
    has_priority: bool


@dataclass
class Content:
    """A model's symbols and formulas. A species' id means its concentration if it is in ``volumes``."""

    name: str
    files: tuple[str, ...]
    local_ids: dict[str, list[str]]
    #: For each id, "species", "compartment", "parameter", "reaction" or "stoichiometry".
    kinds: dict[str, str] = field(default_factory=dict)
    #: The value at time 0 of each id that has no rule.
    initial: dict[str, Node] = field(default_factory=dict)
    #: What holds at all times: assignment rules, the reactions' rates, and named parts of long formulas.
    rules: dict[str, Node] = field(default_factory=dict)
    rate_rules: dict[str, Node] = field(default_factory=dict)
    #: The amount of a species that the reactions make in a unit of time.
    fluxes: dict[str, Node] = field(default_factory=dict)
    #: The compartment of each species whose id means a concentration.
    volumes: dict[str, str] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)

    @property
    def changing(self) -> list[str]:
        """The ids that reactions, rate rules or events change."""
        changed = {*self.fluxes, *self.rate_rules, *(name for event in self.events for name in event.assign)}
        return [name for name in self.kinds if name in changed]

    @property
    def reads_time(self) -> bool:
        """Whether the model has events, or the time in a formula."""
        formulas = (*self.rules.values(), *self.rate_rules.values())
        return bool(self.events) or any(TIME in names(formula) for formula in formulas)

    def hint(self, name: str) -> str:
        """A sentence on what may have been meant by ``name``, which has no effect in the file."""
        if name in self.local_ids:
            return f"Reactions have a local parameter '{name}'. Write {listing(self.local_ids[name], 5)}."
        return suggestion(name, self.kinds)


def read_content(path: str) -> Content:
    """The model in an SBML file."""
    return _Reader(read_document(path)).read()


class _Reader:
    def __init__(self, document: Document) -> None:
        self._document, self._model = document, document.model
        self._content = Content(
            self._model.getName() or self._model.getId(), document.files, document.local_ids
        )
        self._constant: set[str] = set()
        self._math = MathReader(document, self._content.kinds)

    def read(self) -> Content:
        for constraint in self._model.getListOfConstraints():
            raise self._uncovered(constraint, "the model has a constraint")
        self._declare()
        self._initial_values()
        self._rules()
        self._reactions()
        self._content.events = list(self._events())
        self._content.rules |= self._math.parts
        return self._content

    def _declare(self) -> None:
        model, kinds = self._model, self._content.kinds
        for kind, elements in (
            ("compartment", model.getListOfCompartments()),
            ("species", model.getListOfSpecies()),
            ("parameter", model.getListOfParameters()),
            ("reaction", model.getListOfReactions()),
            ("stoichiometry", self._named_references()),
        ):
            for element in elements:
                name = element.getId()
                if not name:
                    raise self._document.refusal(element, f"this {kind} has no id.")
                if name in kinds:
                    raise self._document.refusal(element, f"the id '{name}' is that of a {kinds[name]} too.")
                kinds[name] = kind
                if kind == "reaction" or element.getConstant():
                    self._constant.add(name)

    def _named_references(self) -> list[Any]:
        """In level 3, the id of a reactant or a product stands for its stoichiometry."""
        reactions = self._model.getListOfReactions() if self._model.getLevel() > 2 else ()
        return [each for reaction in reactions for each, _ in _participants(reaction) if each.isSetId()]

    def _initial_values(self) -> None:
        model, initial = self._model, self._content.initial
        for name, kind in self._content.kinds.items():
            if kind != "reaction":
                initial[name] = refused(
                    f"needs a value for the {kind} '{name}', which its SBML file leaves open. "
                    "Give it one under 'parameters'."
                )
        initial |= {
            each.getId(): each.getSize() for each in model.getListOfCompartments() if each.isSetSize()
        }
        initial |= {
            each.getId(): each.getValue() for each in model.getListOfParameters() if each.isSetValue()
        }
        initial |= {
            r.getId(): r.getStoichiometry() for r in self._named_references() if r.isSetStoichiometry()
        }
        for species in model.getListOfSpecies():
            self._species(species)
        assigned: set[str] = set()
        for assignment in _with_math(model.getListOfInitialAssignments()):
            name = self._known(assignment, assignment.getSymbol(), *_VALUED)
            if name in assigned:
                raise self._document.refusal(assignment, f"'{name}' has two initial assignments.")
            assigned.add(name)
            initial[name] = self._math.read(assignment, f"the initial assignment of '{name}'")

    def _species(self, species: Any) -> None:
        name, home = species.getId(), self._known(species, species.getCompartment(), "compartment")
        is_point = self._model.getCompartment(home).getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        if not is_amount:
            self._content.volumes[name] = home
        if species.isSetInitialAmount():
            self._content.initial[name] = apply("/", species.getInitialAmount(), 1.0 if is_amount else home)
        elif species.isSetInitialConcentration():
            size = home if is_amount else 1.0
            self._content.initial[name] = apply("*", species.getInitialConcentration(), size)

    def _rules(self) -> None:
        content = self._content
        for rule in _with_math(self._model.getListOfRules()):
            if rule.isAlgebraic():
                raise self._uncovered(rule, "the model has an algebraic rule")
            name = self._variable(rule)
            if name in content.rules or name in content.rate_rules:
                raise self._document.refusal(rule, f"'{name}' has two rules.")
            rules = content.rate_rules if rule.isRate() else content.rules
            rules[name] = self._math.read(rule, f"the rule for '{name}'")

    def _reactions(self) -> None:
        content, terms = self._content, dict[str, list[Node]]()
        species = {each.getId(): each for each in self._model.getListOfSpecies()}
        for reaction in self._model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise self._uncovered(reaction, f"'{name}' is a fast reaction")
            if law is None or not law.isSetMath():
                raise self._document.refusal(reaction, f"the reaction '{name}' has no kinetic law.")
            content.rules[name] = self._math.read(law, f"the kinetic law of '{name}'")
            for reference, sign in _participants(reaction):
                changed = self._known(reference, reference.getSpecies(), "species")
                if species[changed].getBoundaryCondition():
                    continue
                if changed in self._constant or changed in content.rules or changed in content.rate_rules:
                    raise self._document.refusal(
                        reference,
                        f"the reaction '{name}' changes '{changed}', which is constant or has a rule. "
                        'Such a species needs boundaryCondition="true".',
                    )
                term = apply("*", self._stoichiometry(reference, name), name)
                terms.setdefault(changed, []).append(term if sign > 0 else apply("negate", term))
        for name, summands in terms.items():
            factor = species[name].getConversionFactor() or self._model.getConversionFactor()
            scale = self._known(species[name], factor, "parameter") if factor else 1.0
            content.fluxes[name] = apply("*", scale, self._math.joined("+", summands))

    def _stoichiometry(self, reference: Any, reaction: str) -> Node:
        what = f"the stoichiometry of '{reference.getSpecies()}' in '{reaction}'"
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self._math.read(reference.getStoichiometryMath(), what)
        if self._model.getLevel() == 2:
            return reference.getStoichiometry() / reference.getDenominator()
        if reference.isSetId():
            return reference.getId()
        if not reference.isSetStoichiometry():
            raise self._document.refusal(reference, f"{what} is missing.")
        return reference.getStoichiometry()

    def _events(self) -> Iterator[Event]:
        for number, event in enumerate(self._model.getListOfEvents(), 1):
            name = f"the event '{event.getId()}'" if event.isSetId() else f"event {number}"
            trigger = event.getTrigger()
            if trigger is None or not trigger.isSetMath():
                continue  # It never fires.
            delay = event.getDelay()
            if delay is not None and delay.isSetMath() and self._math.read(delay, name) != 0.0:
                raise self._uncovered(event, f"{name} has a delay")
            assign = {}
            for assignment in _with_math(event.getListOfEventAssignments()):
                target = self._variable(assignment)
                if target in assign or target in self._content.rules:
                    raise self._document.refusal(
                        assignment, f"{name} sets '{target}' twice, or against its assignment rule."
                    )
                assign[target] = self._math.read(assignment, f"the value of '{target}' in {name}")
            yield Event(
                name,
                self._math.read(trigger, f"the trigger of {name}"),
                self._model.getLevel() == 2 or trigger.getInitialValue(),
                assign,
                event.getUseValuesFromTriggerTime(),
                event.isSetPriority(),
            )

    def _variable(self, element: Any) -> str:
        """The id that a rule or an event changes."""
        return self._known(element, element.getVariable(), *_VALUED)

    def _known(self, element: Any, name: str, *kinds: str) -> str:
        """``name``, which must be the id of one of these ``kinds``."""
        if self._content.kinds.get(name) not in kinds:
            hint = suggestion(name, (each for each, kind in self._content.kinds.items() if kind in kinds))
            what = " or ".join(kinds[:3])
            raise self._document.refusal(
                element, f"this {element.getElementName()} names '{name}', and no {what} has that id. {hint}"
            )
        return name

    def _uncovered(self, element: Any, what: str) -> Exception:
        return self._document.refusal(element, f"{what}, which tdopt does not cover.")


_VALUED = ("species", "compartment", "parameter", "stoichiometry")


def _participants(reaction: Any) -> list[tuple[Any, int]]:
    """The reactants, with -1, and the products, with 1."""
    reactants, products = reaction.getListOfReactants(), reaction.getListOfProducts()
    return [*((each, -1) for each in reactants), *((each, 1) for each in products)]


def _with_math(elements: Any) -> list[Any]:
    """Level 3 version 2 lets an element leave out its formula, and then it has no effect."""
    return [element for element in elements if element.isSetMath()]
