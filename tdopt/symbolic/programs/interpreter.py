"""Programs run by CasADi's interpreter and NumPy: the fallback, and the reference for native code."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import casadi
import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.symbolic.programs.buffered import Buffered
from tdopt.symbolic.programs.program import Apply, Branch, Move, Program, Step


class _Stretch(NamedTuple):
    """Applications that follow each other, as one function from the slots they read to those they write."""

    function: Buffered
    reads: Array
    writes: Array


class _Nested(NamedTuple):
    branch: Branch
    body: list["_Stretch | Move | _Nested"]


class Interpreted:
    """A program that runs on a matrix with a row for each lane."""

    #: With fewer lanes than this, most of the time goes to Python.
    least_batch = 256

    def __init__(self, program: Program) -> None:
        self._initial, self._lane = np.array(program.initial), program["lane"].item()
        self._steps = _fused(program.steps)

    def __call__(self, first: int, last: int, tables: Sequence[Array]) -> None:
        """Run the lanes from ``first`` up to ``last``, which is left out."""
        memory = np.tile(self._initial, (last - first, 1))
        memory[:, self._lane] = np.arange(first, last)
        _run(self._steps, memory, np.arange(last - first), tables)


def _run(
    steps: list[_Stretch | Move | _Nested], memory: Array, lanes: Array, tables: Sequence[Array]
) -> None:
    for step in steps:
        if isinstance(step, _Stretch):
            memory[lanes[:, None], step.writes] = step.function(memory[lanes[:, None], step.reads])
        elif isinstance(step, Move):
            table, lines = tables[step.table], memory[lanes, step.line]
            inside = (lines >= 0) & (lines < len(table))
            lines, rows = lines[inside].astype(int), lanes[inside, None]
            if step.stores:
                table[lines] = memory[rows, step.slots]
            else:
                memory[rows, step.slots] = table[lines]
        else:
            chosen = lanes
            while (chosen := chosen[memory[chosen, step.branch.flag] != 0]).size:
                check_deadline()
                _run(step.body, memory, chosen, tables)
                if not step.branch.repeats:
                    break


def _fused(steps: list[Step]) -> list[_Stretch | Move | _Nested]:
    fused: list[_Stretch | Move | _Nested] = []
    for applies, group in groupby(steps, lambda step: isinstance(step, Apply)):
        if applies:
            fused.append(_stretch([step for step in group if isinstance(step, Apply)]))
        else:
            fused += [_Nested(s, _fused(s.body)) if isinstance(s, Branch) else s for s in group]  # type: ignore[misc]
    return fused


def _stretch(steps: list[Apply]) -> _Stretch:
    """Run the steps on symbols."""
    check_deadline()
    reads = np.unique(np.concatenate([step.inputs.ravel() for step in steps]))
    writes = np.unique(np.concatenate([step.outputs.ravel() for step in steps]))
    used = np.union1d(reads, writes)
    symbols = casadi.SX.sym("slot", len(used))
    memory = casadi.SX(symbols)
    for step in steps:
        places = (used.searchsorted(slots).tolist() for slots in (step.inputs, step.outputs))
        for inputs, outputs in zip(*places, strict=True):
            memory[outputs] = step.block.function(memory[inputs])
    given, found = symbols[used.searchsorted(reads).tolist()], memory[used.searchsorted(writes).tolist()]
    function = casadi.Function("stretch", [given], [casadi.densify(found)], {"cse": True})
    return _Stretch(Buffered(function), reads, writes)
