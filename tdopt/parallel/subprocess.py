"""One call in a process of its own, under a hard time limit."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from tdopt.errors import SolverError, TdoptError
from tdopt.parallel.executors import ONE_THREAD, follow_parent

_START_SECONDS = 120  # for imports, which the limit does not count
_POLL = 0.02
_PROGRAM = (
    "import sys; folder, parent, *sys.path = sys.argv[1:]; "
    "from tdopt.parallel.subprocess import serve; serve(folder, int(parent))"
)


class Overran(SolverError):
    """The process was killed at its time limit."""


class Crashed(SolverError):
    """The process ended without an answer."""


class Stop(threading.Event):
    """Set to kill the processes started from this one. A copy on a remote worker is never set."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Stop, ()


def call_apart(call: bytes, seconds: float, stop: Stop) -> Any:
    """What the pickled function ``call`` returns in a new process. A ``TdoptError`` there is raised here.

    The process and all that it started are killed after ``seconds``, and leave no temporary files.
    """
    with TemporaryDirectory(prefix="tdopt-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        (folder / "call").write_bytes(call)
        process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, name, str(os.getpid()), *map(str, sys.path)],
            env={**os.environ, **ONE_THREAD, "TMPDIR": name},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            _wait(process, folder / "started", _START_SECONDS, stop)
            _wait(process, folder / "done", seconds, stop)
        finally:
            with suppress(AttributeError, OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.kill()
            process.wait()
        if not (folder / "done").exists():
            raise Crashed(f"its process {_ending(process.returncode)}.")
        value, error = pickle.loads((folder / "answer").read_bytes())
    if error is not None:
        raise error
    return value


def _wait(process: subprocess.Popen[bytes], sign: Path, seconds: float, stop: Stop) -> None:
    """Until the file ``sign`` appears or the process ends."""
    deadline = time.monotonic() + seconds
    while not sign.exists() and process.poll() is None:
        if stop.wait(_POLL) or time.monotonic() > deadline:
            raise Overran(f"it did not stop at its time limit, and was killed after {seconds:.3g} s.")


def _ending(code: int) -> str:
    return f"exited with code {code}" if code >= 0 else f"died of signal {-code} ({signal.strsignal(-code)})"


def serve(name: str, parent: int) -> None:
    """The new process: answer the call in the folder ``name``."""
    folder = Path(name)
    follow_parent(parent)
    answer: tuple[Any, TdoptError | None]
    try:
        function = pickle.loads((folder / "call").read_bytes())
        (folder / "started").touch()
        answer = (function(), None)
    except TdoptError as error:
        answer = (None, error)
    except Exception as error:
        answer = (None, SolverError(f"{type(error).__name__}: {error}"))
    (folder / "answer").write_bytes(pickle.dumps(answer))
    (folder / "done").touch()
