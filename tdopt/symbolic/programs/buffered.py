"""CasADi's interpreter on many rows at once, without the cost of CasADi's own arrays."""

import threading
from typing import Any

import casadi
import numpy as np

from tdopt.numerics.arrays import Array

#: Mapping a function over n rows takes far longer than running it, so only these counts are mapped.
_CHUNKS = (1, 12, 144)
_MICROSECONDS_A_CALL = 4.0
_MICROSECONDS_AN_INSTRUCTION = 0.003


class Buffered:
    """A function from one column to another, on rows. It can be pickled, and called from several threads."""

    def __init__(self, function: casadi.Function) -> None:
        self._function, self._width = function, function.nnz_out(0)
        #: Microseconds for one row, estimated from the count of instructions.
        self.cost = 0.05 + _MICROSECONDS_AN_INSTRUCTION * function.n_instructions()
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: entry for name, entry in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def __call__(self, rows: Array) -> Array:
        count, done = len(rows), 0
        flat = np.empty((count, self._width))
        while done < count and self._width:
            run, given, found, _ = self._buffer(self._chunk(count - done))
            used = min(len(given), count - done)
            given[:used] = rows[done : done + used]
            run()
            flat[done : done + used] = found[:used]
            done += used
        return flat

    def _chunk(self, remaining: int) -> int:
        """The next chunk: the one that holds all that remains, if its idle rows cost less than more calls."""
        fitting = 1
        for size in _CHUNKS:
            if size > remaining:
                calls = remaining // fitting + (remaining % fitting > 0)
                idle = (size - remaining) * self.cost
                return size if idle < (calls - 1) * _MICROSECONDS_A_CALL else fitting
            fitting = size
        return fitting

    def _buffer(self, size: int) -> tuple[Any, Array, Array, Any]:
        """This thread's trigger for ``size`` rows, the arrays it reads and writes, and their owner."""
        buffers = vars(self._local)
        if size not in buffers:
            function = self._function if size == 1 else self._function.map(size)
            owner: Any
            owner, run = function.buffer()
            given, found = np.ones((size, self._function.nnz_in(0))), np.empty((size, self._width))
            if given.size:
                owner.set_arg(0, given.reshape(-1).data)
            owner.set_res(0, found.reshape(-1).data)
            buffers[size] = (run, given, found, owner)  # type: ignore[index]
        return buffers[size]  # type: ignore[index]
