"""Mapping a function over items, here or on any ``concurrent.futures`` executor."""

import os
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterable
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from dataclasses import dataclass
from typing import Any, TypeVar

from tdopt.errors import InputError, SolverError

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Value = TypeVar("Value")

_KEPT = 16  # shared objects, on either side

# A worker's copies of the shared objects, by key.
_copies: OrderedDict[str, Any] = OrderedDict()
_unpacking = threading.Lock()


@dataclass
class _Parcel:
    """A shared object in pickled form. Holding the object keeps its ``id`` from being reused."""

    shared: Any
    key: str
    content: bytes
    sent: int = 0


class Workers:
    """An executor or a Dask client. Without one, everything runs in the calling thread."""

    def __init__(self, executor: Any = None) -> None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
            )
        self.executor: Executor | None = executor
        self._parcels: OrderedDict[int, _Parcel] = OrderedDict()
        self.parallel: bool = executor is not None
        self.count: int = 1 if executor is None else _size(executor)

    def __reduce__(self) -> tuple[Any, ...]:
        """On a worker, work stays on that worker."""
        return Workers, ()

    def map(
        self, function: Callable[[Shared, Item], Value], shared: Shared, items: Iterable[Item]
    ) -> list[Value]:
        """``function(shared, item)`` for each item, in order. So is the error raised, if several fail.

        ``shared`` travels to each worker once, as it is when first seen: later changes do not follow it.
        A task whose worker is lost may run twice.
        """
        if self.executor is None:
            return [function(shared, item) for item in items]
        futures: list[Future[Any]] = []
        try:
            if isinstance(self.executor, ThreadPoolExecutor):
                futures.extend(self.executor.submit(function, shared, item) for item in items)
                return [future.result() for future in futures]
            calls = [pickled((function, item)) for item in items]
            self._deliver(self.executor, self._parcel(shared), calls, futures)
            return [future.result()[0] for future in futures]
        except Exception as error:
            if isinstance(error, BrokenExecutor | CancelledError) or _is_from_dask(error):
                futures.clear()  # A broken pool fails them itself, and trips over one that is cancelled.
                cause = " ".join(str(error).split())[:300] or type(error).__name__
                raise SolverError(f"the parallel workers were lost: {cause}") from error
            raise
        finally:
            for future in futures:
                future.cancel()

    def _deliver(
        self, executor: Executor, parcel: _Parcel, calls: list[bytes], futures: list[Future[Any]]
    ) -> None:
        """Fill ``futures``, and repeat with the parcel each call that met a worker without it."""
        for call in calls:
            content = parcel.content if parcel.sent < self.count else None
            futures.append(executor.submit(_serve, parcel.key, content, call))
            parcel.sent += 1
        pending = {future: index for index, future in enumerate(futures)}
        while pending:
            # An executor need not wake those who wait when it cancels a future.
            done, _ = wait(pending, timeout=1, return_when=FIRST_COMPLETED)
            for future in done or [future for future in pending if future.done()]:
                index = pending.pop(future, None)
                if index is None:
                    continue
                if future.exception() is not None:
                    pending = {other: place for other, place in pending.items() if place < index}
                elif not future.result():
                    futures[index] = executor.submit(_serve, parcel.key, parcel.content, calls[index])
                    pending[futures[index]] = index

    def _parcel(self, shared: Any) -> _Parcel:
        if id(shared) not in self._parcels:
            self._parcels[id(shared)] = _Parcel(shared, uuid.uuid4().hex, pickled(shared))
        return _recalled(self._parcels, id(shared))


def _serve(key: str, content: bytes | None, call: bytes) -> tuple[Any, ...]:
    """On a worker: the call's value in a tuple, which is empty if the shared object is not here."""
    with _unpacking:
        if key not in _copies:
            if content is None:
                return ()
            _copies[key] = pickle.loads(content)
        shared = _recalled(_copies, key)
        function, item = pickle.loads(call)
    return (function(shared, item),)


def _recalled(cache: OrderedDict[Any, Value], key: Any) -> Value:
    cache.move_to_end(key)
    while len(cache) > _KEPT:
        cache.popitem(last=False)
    return cache[key]


def pickled(value: Any) -> bytes:
    """``value`` for another process, lambdas and all."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the problem cannot be sent to another process ({error}). Open files and connections inside "
            "the model's function, or use a ThreadPoolExecutor."
        ) from error


def _size(executor: Any) -> int:
    """How many tasks run at once. Executors have no public way to say."""
    if (client := getattr(executor, "_client", None)) is not None:
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _is_from_dask(error: Exception) -> bool:
    return type(error).__module__.partition(".")[0] == "distributed"
