"""One line of live progress, on a terminal only."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from tdopt.report.document import plain

#: Seconds between two drawings of the line.
_TICK = 0.2


@contextmanager
def live_line(text: str) -> Iterator[Callable[[str], None]]:
    """Show a clock and ``text`` on standard error, and give the function that changes the text."""
    if sys.stderr is None or not sys.stderr.isatty() or os.environ.get("TERM") == "dumb":
        yield lambda _: None
        return
    # Solvers run with standard error redirected, so the line needs a descriptor of its own.
    terminal = os.dup(sys.stderr.fileno())
    began, finished = time.monotonic(), threading.Event()

    def update(latest: str) -> None:
        nonlocal text
        text = latest

    def draw() -> None:
        shown = 0
        with suppress(OSError):
            while not finished.wait(_TICK):
                width = (os.get_terminal_size(terminal).columns or 80) - 1
                line = f"{time.monotonic() - began:5.1f} s  {plain(text)}".encode("ascii", "replace")
                os.write(terminal, b"\r" + line.ljust(shown)[:width])
                shown = min(len(line), width)
            if shown:
                os.write(terminal, b"\r" + b" " * min(shown + len("^C"), width) + b"\r")

    clock = threading.Thread(target=draw, daemon=True)
    clock.start()
    try:
        yield update
    finally:
        finished.set()
        clock.join()
        os.close(terminal)
