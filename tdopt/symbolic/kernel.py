"""CasADi expressions evaluated on many rows at once, by native code once that has come to pay."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import casadi
import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.symbolic.programs.buffered import Buffered
from tdopt.symbolic.programs.compiler import available
from tdopt.symbolic.programs.native import Native
from tdopt.symbolic.programs.program import Apply, Block, Program

#: Microseconds to load the compiler, and to compile one instruction.
_LOADING, _COMPILING = 50_000, 30


class Kernel:
    """A function of one symbolic column. It can be pickled, and called from several threads.

    Called on rows shaped (row, input), it returns an array shaped (row, *output.shape) for each output.
    A CasADi shape always has two entries, so a column comes back as (row, entry, 1).

    It starts in CasADi's interpreter, and is compiled when that has cost as much as compiling would. So a
    small problem never waits for the compiler. Both give the same numbers, to the bit.
    """

    def __init__(self, inputs: casadi.SX, outputs: Sequence[Any]) -> None:
        matrices = [casadi.densify(casadi.SX(output)) for output in outputs]
        flat = casadi.vertcat(casadi.SX(0, 1), *(casadi.vec(matrix.T) for matrix in matrices))
        self._function = casadi.Function("kernel", [inputs], [flat], {"cse": True})
        ends = accumulate(matrix.numel() for matrix in matrices)
        self._parts = [(end - m.numel(), end, m.shape) for end, m in zip(ends, matrices, strict=True)]
        self._interpreted, self._width = Buffered(self._function), flat.numel()
        self._native: Native | None = None
        #: Microseconds for one row in the interpreter, estimated from the count of instructions.
        self.cost = self._interpreted.cost
        price = _LOADING + _COMPILING * self._function.n_instructions()
        self._rows_to_go = price / self.cost if inputs.numel() and self._width else np.inf

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_native": None, "_rows_to_go": 0 if self._native else self._rows_to_go}

    def __call__(self, rows: Array) -> list[Array]:
        count = len(rows)
        if count * self.cost < Native.least_microseconds:
            flat = self._interpreted(rows)
        elif self._native:
            flat = np.empty((count, self._width))
            self._native(0, count, [np.ascontiguousarray(rows, dtype=float), flat])
        else:
            flat = self._interpreted(rows)
            self._rows_to_go -= count
            if self._rows_to_go < 0:
                self._rows_to_go, self._native = np.inf, _compiled(self._function)
        return [flat[:, start:end].reshape(count, *shape) for start, end, shape in self._parts]


def _compiled(function: casadi.Function) -> Native | None:
    program = Program("given", "found")
    given, found = program.new(1, function.nnz_in(0)), program.new(1, function.nnz_out(0))
    program.load("given", "lane", given)
    program.steps.append(Apply(Block(function, (), exact=True), given, found))
    program.store("found", "lane", found)
    try:
        return Native(program) if available() else None
    except NotImplementedError:
        return None
