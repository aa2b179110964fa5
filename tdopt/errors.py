"""The errors tdopt raises on purpose, and the help that goes into their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

Key = tuple[str | int, ...]


class TdoptError(Exception):
    """The base of every error that tdopt raises on purpose."""

    exit_code = 3


class InputError(TdoptError, ValueError):
    """A problem, profile, table or argument is wrong.

    ``key`` is the path to the offending entry as a problem file nests it, such as
    ``("models", "plain", "responses", "y")``. ``place`` is its ``file:line`` once that is known.
    """

    exit_code = 2

    def __init__(self, message: str, key: Key = (), place: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {self.message}" if self.place else self.message


class SolverError(TdoptError, RuntimeError):
    """A solver is missing, unlicensed or failed."""


@contextmanager
def within(*key: str | int, subject: str = "") -> Iterator[None]:
    """Nest any InputError raised inside under ``key``, and open its message with ``subject``."""
    try:
        yield
    except InputError as error:
        if error.place is None:
            error.key = (*key, *error.key)
            if subject:
                error.message = f"{subject} {error.message}"
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to ``word``, or lists them all."""
    by_lower = {name.lower(): name for name in known}
    near = get_close_matches(str(word).lower()[:100], by_lower, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Known: {listing(by_lower.values())}." if by_lower else ""


def listing(names: Iterable[str], most: int = 15) -> str:
    """Names in quotes, separated by commas and cut short after ``most``."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (", ..." if len(quoted) > most else "")
