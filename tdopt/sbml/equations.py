"""An SBML model as the states, rates and definitions of an ODE model.

Each id has two values: one while the run goes on, and one at its start. They, and all that they need, form
a graph of formulas. Whatever is constant in it becomes a number, and the rest become definitions.

A state is what its id means, with one exception. Reactions and dilution conserve amounts, so a
concentration in a compartment that may change its size is kept as an amount.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from operator import or_

from tdopt.errors import InputError, listing, suggestion
from tdopt.formulas.formula import CONSTANTS
from tdopt.sbml.content import Content
from tdopt.sbml.expressions import Node, Operation, apply, minus, names, refused, substitute, written
from tdopt.sbml.mathml import RATE_MARK, TIME

#: A Jacobian may have the square of this many entries.
MOST_STATES = 2_000
#: Marks on the graph's names: the value at the start, and a name in the ODE model itself.
_START, _OUTER = "@", "="
#: Valid ids that would read as part of a condition.
_KEYWORDS = ("and", "or", "not", "if")


def outer(name: str) -> str:
    """The node for a factor, a parameter or a state of the ODE model, as opposed to an id."""
    return _OUTER + name


def at_start(node: Node) -> Node:
    """``node`` as it is at time 0."""
    return substitute(node, lambda name: name if name.startswith((_OUTER, _START)) else _START + name)


class Equations:
    """``content`` as an ODE model whose time is named ``time``.

    Args:
        inputs: the factors and parameters. One with an id sets that symbol, or its initial value.
        define: the user's definitions, which set ids in the same way.
        switched: the inputs that change during a run.
    """

    def __init__(
        self,
        content: Content,
        time: str,
        inputs: Collection[str],
        define: Mapping[str, Node],
        switched: Collection[str] = (),
    ) -> None:
        self.content, self.time = content, time
        self._set: dict[str, Node] = {name: outer(name) for name in inputs if name != time} | dict(define)
        self._define = define
        self._taken = {time, *inputs, *_KEYWORDS}
        self._images: dict[str, Node] = {}
        #: The formulas that have a name in the ODE model, each after those that it uses.
        self.definitions: dict[str, Node] = {}
        #: The name of the state for each id that changes.
        self.states = {name: self.new_name(name) for name in content.changing}
        if len(self.states) > MOST_STATES:
            raise InputError(f"has {len(self.states):,} states, above the limit of {MOST_STATES:,}.")
        self._moving = [time, *switched, *self.states.values()]
        # For each name, a bit for each entry of _moving on which it depends. Sets would be far larger.
        self._causes = {name: 1 << place for place, name in enumerate(self._moving)}
        self._resized = {*self.states, *content.rules, *define, *switched}

    def new_name(self, wish: str) -> str:
        """``wish`` or a name like it that the ODE model does not have yet."""
        while wish in self._taken:
            wish += "_"
        self._taken.add(wish)
        return wish

    def is_amount_of(self, name: str) -> bool:
        """Whether the id ``name`` means a concentration, but its state is an amount."""
        return self.content.volumes.get(name) in self._resized and name not in self.content.rate_rules

    def stored(self, name: str, value: Node) -> Node:
        """What the state of ``name`` is while the id is worth ``value``."""
        return apply("*", value, self.content.volumes[name]) if self.is_amount_of(name) else value

    def initial(self, name: str) -> Node:
        """The state of ``name`` at time 0."""
        return self.resolve(at_start(self.stored(name, name)))

    def rate(self, name: str) -> Node:
        """The derivative of the state of ``name``."""
        is_amount = self.is_amount_of(name)
        return self.resolve(self.content.fluxes.get(name, 0.0) if is_amount else name + RATE_MARK)

    def resolve(self, node: Node) -> Node:
        """``node``, a formula of ids, in the names of the ODE model. This adds to ``definitions``."""
        for name in names(node):
            self._visit(name)
        return substitute(node, self._images.__getitem__)

    def has_read(self, name: str) -> bool:
        """Whether anything resolved so far needed the id ``name``."""
        return name in self._images or _START + name in self._images

    def follows(self, node: Node) -> set[str]:
        """The states, switched inputs and time on which a resolved ``node`` depends."""
        bits = f"{self._bits(node):b}"[::-1]
        return {name for name, bit in zip(self._moving, bits, strict=False) if bit == "1"}

    def formulas(self, needed: Iterable[Node]) -> dict[str, str]:
        """The definitions that the resolved nodes ``needed`` use, as text."""
        used = {name for node in needed for name in names(node)}
        for name, node in reversed(self.definitions.items()):
            if name in used:
                used.update(names(node))
        return {name: written(node) for name, node in self.definitions.items() if name in used}

    def _bits(self, node: Node) -> int:
        return reduce(or_, (self._causes.get(name, 0) for name in names(node)), 0)

    def _visit(self, root: str) -> None:
        """Find the images of ``root`` and of all that it needs: depth first, with a stack of our own."""
        pending, path = [root], dict[str, Node]()
        while pending:
            name = pending[-1]
            if name in self._images:
                pending.pop()
            elif name.startswith(_OUTER):
                self._images[name] = name.removeprefix(_OUTER)
            elif name in path:
                self._images[name] = self._image(name, substitute(path.pop(name), self._images.__getitem__))
            else:
                path[name] = self._formula(name)
                for needed in names(path[name]):
                    if needed in path:
                        raise _circle(list(path)[list(path).index(needed) :])
                    pending.append(needed)

    def _image(self, name: str, node: Node) -> Node:
        """A number or a name stands for itself, and anything longer gets a definition."""
        if not isinstance(node, Operation):
            return node
        wish = name.replace("#", "").replace(RATE_MARK, "_rate")
        label = self.new_name(f"{wish[1:]}_start" if name.startswith(_START) else wish)
        self.definitions[label], self._causes[label] = node, self._bits(node)
        return label

    def _formula(self, name: str) -> Node:
        starting, name = name.startswith(_START), name.removeprefix(_START)
        if name in (TIME, self.time):
            return 0.0 if starting else outer(self.time)
        content = self.content
        if name.endswith(RATE_MARK):
            node = self._derivative(name.removesuffix(RATE_MARK))
        elif name in content.rules:
            node = content.rules[name]
        elif starting and name in content.kinds:
            node = self._set.get(name, content.initial[name])
        elif name in content.kinds:
            node = self._running(name)
        elif name in self._set or name in CONSTANTS:
            node = self._set[name] if name in self._set else CONSTANTS[name]
        else:
            hint = suggestion(name, [*content.kinds, *self._set, self.time])
            raise InputError(
                f"uses '{name}', which is not a factor, a parameter or an id in its SBML file. {hint}"
            )
        return at_start(node) if starting else node

    def _running(self, name: str) -> Node:
        """The value of an id that has no assignment rule."""
        volume = self.content.volumes[name] if self.is_amount_of(name) else 1.0
        if name in self.states:
            return apply("/", outer(self.states[name]), volume)
        if name in self._set and (name in self._resized or volume == 1.0):
            return self._set[name]
        return apply("/", at_start(self.stored(name, name)), volume)

    def _derivative(self, name: str) -> Node:
        """The derivative of what the id ``name`` means: for a concentration n/V, (n' - n/V·V')/V."""
        content = self.content
        if name in content.rate_rules:
            return content.rate_rules[name]
        if name in content.rules or (name in self._define and name not in self.states):
            return refused(f"needs the rate of '{name}' in its SBML file, which a formula sets.")
        flux, volume = content.fluxes.get(name, 0.0), content.volumes.get(name)
        if self.is_amount_of(name):
            flux = minus(flux, apply("*", name, f"{volume}{RATE_MARK}"))
        return apply("/", flux, volume) if volume and flux != 0.0 else flux


def _circle(path: list[str]) -> InputError:
    ids = dict.fromkeys(name.strip(_START + RATE_MARK) for name in path if "#" not in name)
    return InputError(f"has formulas that depend on each other in a circle: {listing(ids)}.")
