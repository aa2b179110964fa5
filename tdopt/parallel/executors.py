"""Starting and stopping the executors behind ``jobs`` and ``scheduler``."""

import logging
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tdopt.checks import count
from tdopt.errors import InputError, SolverError

#: What keeps a new process's numerical libraries to one thread.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}

_MOST_JOBS = 512
_CONNECTION_SECONDS = 10


@contextmanager
def executor_for(jobs: int | None = None, scheduler: str | None = None, given: Any = None) -> Iterator[Any]:
    """``jobs`` local processes, a client of the Dask ``scheduler``, or else the executor ``given``."""
    size = job_count(jobs, given if scheduler is None else scheduler)
    with ExitStack() as stack:
        if scheduler is not None:
            given = stack.enter_context(_dask_client(scheduler))
        elif size > 1:
            given = stack.enter_context(local_processes(size))
        yield given


def job_count(jobs: int | None, executor: Any) -> int:
    """The number of local jobs, which an ``executor`` rules out."""
    if jobs is not None and executor is not None:
        raise InputError("give either jobs or an executor or scheduler, not both.")
    return 1 if jobs is None else count(jobs, "jobs", _MOST_JOBS)


@contextmanager
def local_processes(size: int, fork: bool = sys.platform == "linux") -> Iterator[Any]:
    """A pool that never runs the caller's script again, and whose processes end with the block.

    A fork starts in milliseconds, with everything imported. Where forking is unsafe, loky starts afresh.
    """
    from threadpoolctl import threadpool_limits

    # Idle BLAS threads spin, and would take the workers' cores. Forks inherit the limit.
    with threadpool_limits(1):
        pool: Any
        if fork:
            from concurrent.futures import ProcessPoolExecutor
            from multiprocessing import get_context

            pool = ProcessPoolExecutor(size, get_context("fork"), _prepare, (os.getpid(),))
        else:
            import loky

            pool = loky.ProcessPoolExecutor(
                size, initializer=_prepare, initargs=(os.getpid(),), env=ONE_THREAD
            )
        try:
            # Start the processes now, before a solver or a progress display has threads of its own.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                pool.submit(int)
            yield pool
        finally:
            if fork:
                for process in list(pool._processes.values()):
                    process.kill()
                pool.shutdown()
            else:
                pool.shutdown(kill_workers=True)


def _prepare(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(ONE_THREAD)
    follow_parent(parent)


def follow_parent(parent: int) -> None:
    """End this process soon after its ``parent``, however that ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise SolverError("a scheduler needs Dask, which is not installed: pip install distributed") from None
    try:
        get_address_host_port(address)
    except ValueError:
        raise InputError(f"'{address}' is not a scheduler's address. Write it as tcp://HOST:PORT.") from None
    with ExitStack() as stack:
        logger = logging.getLogger("distributed")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)
        client = Client.__new__(Client)
        try:
            Client.__init__(client, address, timeout=_CONNECTION_SECONDS, set_as_default=False)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            client.status = "closed"  # or it hangs, and then complains, when it is collected
            raise SolverError(f"no Dask scheduler answers at '{address}': {error}") from None
        stack.enter_context(client)
        try:
            client.wait_for_workers(1, timeout=_CONNECTION_SECONDS)
        except TimeoutError:
            raise SolverError(
                f"the scheduler at '{address}' has no workers. Start one: dask worker {address}"
            ) from None
        yield client
