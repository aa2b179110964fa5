"""A small language for loops that many independent problems go through side by side.

Each problem is a *lane* with its own memory, a row of numbered *slots*. A variable is an array of slot
numbers. A program applies traced functions to variables, repeats steps while a flag holds, and moves
lines between variables and *tables*, which are NumPy arrays that all lanes share:

    def halve(x, count):
        return {"x": x / 2, "count": count + 1, "large": x > 2}

    program = Program("given", "found")
    program.declare(x=1, count=1, large=1)
    program.load("given", "lane", "x")
    with program.until_not("large"):
        program.do(halve)
    program.store("found", "lane", "count")

Lanes never affect each other. ``native.py`` and ``interpreter.py`` run the same programs.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from inspect import signature
from typing import Any
from weakref import WeakKeyDictionary

import casadi
import numpy as np
from numpy.typing import NDArray

from tdopt.numerics.deadline import check_deadline

Slots = NDArray[np.int32]
#: A variable, or its name.
Variable = Slots | str
#: A function of CasADi columns that returns new values for variables, by name.
Rule = Callable[..., dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Block:
    """A traced rule: a function from one column to another, and the names and widths of its results.

    If it is ``exact``, native code rounds just as the interpreter does, and so has slower exp and log.
    """

    function: casadi.Function
    results: tuple[tuple[str, int], ...]
    exact: bool = False


@dataclass(frozen=True, eq=False)
class Apply:
    """Apply ``block`` once for each line of ``inputs`` and ``outputs``, in order."""

    block: Block
    inputs: Slots
    outputs: Slots


@dataclass(frozen=True, eq=False)
class Move:
    """Load ``slots`` from a line of a table, or store them there. A line beyond the table is skipped."""

    table: int
    line: int
    slots: Slots
    stores: bool


@dataclass(frozen=True, eq=False)
class Branch:
    """Run ``body`` in the lanes whose ``flag`` is not 0: once, or for as long as that holds."""

    flag: int
    repeats: bool
    body: list["Step"] = field(default_factory=list)


Step = Apply | Move | Branch

# Rules are traced once for as long as their owner lives: the function itself, or a method's object.
_traced: WeakKeyDictionary[Any, dict[Any, Block]] = WeakKeyDictionary()


class Program:
    """Steps on variables, which start at 0, and on the named ``tables``. ``lane`` counts the lanes."""

    def __init__(self, *tables: str) -> None:
        self.tables = tables
        self.steps: list[Step] = []
        #: What each slot holds at the start.
        self.initial: list[float] = []
        self._variables: dict[str, Slots] = {}
        self._constants: dict[str, int] = {}
        self.declare(lane=1)

    def __getitem__(self, variable: Variable) -> Slots:
        return self._variables[variable] if isinstance(variable, str) else variable

    def new(self, *shape: int) -> Slots:
        """A variable without a name."""
        first, size = len(self.initial), int(np.prod(shape))
        self.initial += [0.0] * size
        return np.arange(first, first + size, dtype=np.int32).reshape(shape)

    def declare(self, **shapes: int | tuple[int, ...] | Slots) -> None:
        """Name new variables of these shapes, or give names to slots that exist."""
        for name, shape in shapes.items():
            is_new = not isinstance(shape, np.ndarray)
            self._variables[name] = self.new(*np.atleast_1d(shape)) if is_new else shape  # type: ignore[assignment]

    def constants(self, numbers: Any) -> Slots:
        """Slots that hold ``numbers``, in the same shape. Nothing may write to them."""
        numbers = np.atleast_1d(np.asarray(numbers, dtype=float))
        slots = []
        for number in numbers.ravel().tolist():
            if number.hex() not in self._constants:
                self._constants[number.hex()] = len(self.initial)
                self.initial.append(number)
            slots.append(self._constants[number.hex()])
        return np.array(slots, dtype=np.int32).reshape(numbers.shape)

    def do(self, rule: Rule, **variables: Variable) -> None:
        """Apply ``rule``. Its arguments and results are the variables of the same names, or ``variables``.

        If variables have two axes, the rule is applied to each of their lines in turn, and sees what
        earlier lines have written. A variable with one axis takes part in every line.
        """

        def find(name: str) -> Slots:
            return np.atleast_2d(self[variables.get(name, name)])

        check_deadline()
        inputs = [find(name) for name in _arguments(getattr(rule, "__func__", rule))]
        block = _trace(rule, tuple(part.shape[1] for part in inputs))
        outputs = [find(name) for name, _ in block.results]
        assert [part.shape[1] for part in outputs] == [width for _, width in block.results], rule
        (lines,) = {len(part) for part in inputs + outputs} - {1} or {1}
        if lines and block.function.nnz_out(0):
            self.steps.append(Apply(block, _side_by_side(inputs, lines), _side_by_side(outputs, lines)))

    def set(self, **values: float | Variable) -> None:
        """Fill each named variable with a number, or with a copy of another variable."""
        for name, source in values.items():
            self.copy(name, source)

    def copy(self, target: Variable, source: float | Variable) -> None:
        """Fill ``target`` with a number, or with a copy of ``source``."""
        slots = self.constants(source) if isinstance(source, int | float) else self[source]
        sources = np.broadcast_to(slots, self[target].shape)
        self.do(_copy, source=sources.reshape(-1, 1), target=self[target].reshape(-1, 1))

    def load(self, table: str, line: Variable, *variables: Variable) -> None:
        """Fill ``variables``, one after the other, from the ``line`` of ``table``."""
        self._move(table, line, variables, stores=False)

    def store(self, table: str, line: Variable, *variables: Variable) -> None:
        """Write ``variables``, one after the other, to the ``line`` of ``table``."""
        self._move(table, line, variables, stores=True)

    @contextmanager
    def when(self, flag: Variable, *, repeats: bool = False) -> Iterator[None]:
        """The steps inside are taken if ``flag`` is not 0, and with ``repeats`` until it is."""
        outer, branch = self.steps, Branch(self[flag].item(), repeats)
        outer.append(branch)
        self.steps = branch.body
        yield
        self.steps = outer

    @contextmanager
    def until_not(self, flag: Variable) -> Iterator[None]:
        """The steps inside are taken once, and again for as long as they leave ``flag`` other than 0."""
        self.copy(flag, 1)
        with self.when(flag, repeats=True):
            yield

    def _move(self, table: str, line: Variable, variables: tuple[Variable, ...], stores: bool) -> None:
        slots = np.concatenate([self[variable].ravel() for variable in variables])
        assert len(slots)
        self.steps.append(Move(self.tables.index(table), self[line].item(), slots, stores))


def _copy(source: casadi.SX) -> dict[str, Any]:
    return {"target": source}


@cache
def _arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(name for name in signature(function).parameters if name != "self")


def _trace(rule: Rule, widths: tuple[int, ...]) -> Block:
    known = _traced.setdefault(getattr(rule, "__self__", rule), {})
    key = (rule.__name__, widths)
    if key not in known:
        columns = [casadi.SX.sym("x", width) for width in widths]
        results = {name: casadi.densify(casadi.SX(value)) for name, value in rule(*columns).items()}
        flat = casadi.vertcat(casadi.SX(0, 1), *map(casadi.vec, results.values()))
        function = casadi.Function("block", [casadi.vertcat(*columns)], [flat], {"cse": True})
        known[key] = Block(function, tuple((name, value.numel()) for name, value in results.items()))
    return known[key]


def _side_by_side(parts: list[Slots], lines: int) -> Slots:
    return np.concatenate([part if len(part) == lines else part.repeat(lines, 0) for part in parts], axis=1)
