"""Copying and pickling a user's Pyomo model together with its rules."""

import io
import pickle
import weakref
from contextlib import suppress
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    """Also takes the weak references that pyomo.dae keeps."""

    def reducer_override(self, entry: Any) -> Any:
        if isinstance(entry, weakref.ref):
            return (type(None), ()) if entry() is None else (weakref.ref, (entry(),))
        return super().reducer_override(entry)


def pickled(block: Any) -> bytes:
    """``block`` for another process."""
    _Pickler(stream := io.BytesIO()).dump(block)
    return stream.getvalue()


def continuous_sets(block: Any) -> list[Any]:
    """The model's ``ContinuousSet``s, found without importing pyomo.dae."""
    return list(block.component_objects([k for k in block.collect_ctypes() if k.__name__ == "ContinuousSet"]))


def copy_of(block: Any) -> Any:
    """A clone. Discretising runs the rules again, so those that close over the model get the clone too."""
    if continuous_sets(block) and block.parent_block() is None:
        with suppress(Exception):  # A rule may hold what cannot be pickled, and most need no copy.
            return _through_pickle(block)
    return block.clone()


def _through_pickle(block: Any) -> Any:
    # Classes stay as they are: unpickling one of the user's own would overwrite its methods.
    classes: dict[int, type] = {}

    class Writer(_Pickler):
        def persistent_id(self, entry: Any) -> int | None:
            return id(classes.setdefault(id(entry), entry)) if isinstance(entry, type) else None

    class Reader(pickle.Unpickler):
        def persistent_load(self, key: int) -> type:
            return classes[key]

    Writer(stream := io.BytesIO()).dump(block)
    return Reader(io.BytesIO(stream.getvalue())).load()
