"""Programs run as machine code, eight lanes to a vector."""

import ctypes
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.symbolic.programs.compiler import Code, available, compiled, runtime
from tdopt.symbolic.programs.instructions import LANES
from tdopt.symbolic.programs.interpreter import Interpreted
from tdopt.symbolic.programs.program import Apply, Branch, Move, Program, Slots, Step

_SLOT_BYTES = 8 * LANES
_POINTER, _NUMBER = ctypes.c_void_p, ctypes.c_int64
_RUN = ctypes.CFUNCTYPE(None, _POINTER, _POINTER, _NUMBER, _POINTER, _NUMBER, _NUMBER, _POINTER)


@dataclass
class _Call:
    """A step as ``runtime.ll`` takes it. ``if_yes`` and ``if_no`` are places in the list of calls."""

    code: Code
    slots: Slots
    count: int
    if_yes: int
    if_no: int


class Native:
    """A program as a list of calls to compiled blocks. It can be run from several threads at once."""

    #: Fewer lanes than this take as long.
    least_batch = LANES
    #: What a call costs before any work is done.
    least_microseconds = 10

    def __init__(self, program: Program) -> None:
        steps = list(_all(program.steps))
        self._code = compiled(step.block for step in steps if isinstance(step, Apply))
        self._widths = {step.table: len(step.slots) for step in steps if isinstance(step, Move)}
        # Each branch has a slot for its mask. The last slot masks the lanes that exist.
        self._initial = np.array(program.initial + [0.0] * (1 + sum(isinstance(s, Branch) for s in steps)))
        self._masks = iter(range(len(program.initial), len(self._initial)))
        self._calls: list[_Call] = []
        self._lay_out(program.steps, mask=len(self._initial) - 1)

        self._steps = np.zeros((len(self._calls), 5), dtype=np.uint64)
        places = [self._steps.ctypes.data + k * self._steps.strides[0] for k in range(len(self._calls))] + [0]
        self._steps[:] = [
            (call.code.address, call.slots.ctypes.data, call.count, places[call.if_yes], places[call.if_no])
            for call in self._calls
        ]
        self._run = _RUN(runtime()["run"].address)
        self._fixed = (self._initial.ctypes.data, len(self._initial), places[0])

    def __call__(self, first: int, last: int, tables: Sequence[Array]) -> None:
        """Run the lanes from ``first`` up to ``last``, which is left out."""
        for index, width in self._widths.items():
            table = tables[index]
            assert table.shape[1:] == (width,) and table.dtype == float and table.flags.c_contiguous
        listed = (_NUMBER * (2 * len(tables)))(
            *(n for table in tables for n in (table.ctypes.data, len(table)))
        )
        memory = np.empty((len(self._initial) + 1) * LANES)
        address = memory.ctypes.data
        self._run(address + -address % _SLOT_BYTES, *self._fixed, first, last, listed)

    def _lay_out(self, steps: list[Step], mask: int) -> None:
        for step in steps:
            if isinstance(step, Apply):
                lines = np.concatenate([step.inputs, step.outputs], axis=1)
                self._add(self._code[step.block], _offsets([mask], lines.ravel()), len(lines))
            elif isinstance(step, Move):
                slots = _offsets([mask, step.line, 0, 0], step.slots)
                slots[2:4] = step.table, step.stores
                self._add(runtime()["move"], slots, len(step.slots))
            else:
                inner = next(self._masks)
                entry = self._add(runtime()["test"], _offsets([mask, step.flag, inner]), 0)
                self._lay_out(step.body, inner)
                if step.repeats:
                    self._add(runtime()["test"], _offsets([inner, step.flag, inner]), 0).if_yes = entry.if_yes
                entry.if_no = len(self._calls)

    def _add(self, code: Code, slots: Slots, count: int) -> _Call:
        following = len(self._calls) + 1
        self._calls.append(_Call(code, slots, count, following, following))
        return self._calls[-1]


def runnable(program: Program) -> Native | Interpreted:
    """``program`` as native code where that can be had, and else for the interpreter."""
    return Native(program) if available() else Interpreted(program)


def _offsets(*slots: Sequence[int] | Slots) -> Slots:
    return (np.concatenate(slots) * _SLOT_BYTES).astype(np.int32)


def _all(steps: list[Step]) -> Iterator[Step]:
    for step in steps:
        yield step
        if isinstance(step, Branch):
            yield from _all(step.body)
