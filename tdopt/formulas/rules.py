"""A piece of a model, written as a formula, a number or a Python function of named values."""

import inspect
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from tdopt.checks import number
from tdopt.errors import InputError, suggestion
from tdopt.formulas.formula import CONSTANTS, Formula
from tdopt.formulas.levels import check_levels, is_level

_SYMBOLIC_HINT = (
    "A symbolic model is traced with Pyomo expressions: use pyomo.environ.exp, log, sqrt and the like, "
    "and no NumPy, math or 'if' on its arguments. To keep the function as it is, declare it as "
    "tdopt.BlackBox(function, parameters)."
)


class Arguments:
    """The names that a Python function asks for."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            arguments = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise InputError("needs a function whose arguments have names.") from None
        by_name = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
        self.required = tuple(a.name for a in by_name if a.default is a.empty)
        self._accepted = {a.name for a in by_name}
        self._takes_all = any(a.kind == a.VAR_KEYWORD for a in arguments)

    def takes(self, name: str) -> bool:
        """Whether the function has an argument for ``name``."""
        return self._takes_all or name in self._accepted

    def pick(self, scope: Mapping[str, Any]) -> dict[str, Any]:
        """The entries of ``scope`` that the function takes."""
        return {name: value for name, value in scope.items() if self.takes(name) and not is_level(name)}


class Rule:
    """Computes an expression, or several by name, from factors, parameters and states."""

    def __init__(self, source: str | float | Formula | Callable[..., Any]) -> None:
        self._source: Any = Formula(source) if isinstance(source, str) else source
        self._arguments = None
        self.names: tuple[str, ...] = ()
        if isinstance(self._source, Formula):
            self.names = self._source.names
        elif callable(source):
            self._arguments = Arguments(source)
            self.names = self._arguments.required
        else:
            self._source = number(source, "has an entry that is no formula: it")

    @property
    def text(self) -> str:
        """The rule as a reader should see it."""
        if isinstance(self._source, Formula):
            return self._source.text
        return f"{self._source:.12g}" if self._arguments is None else function_text(self._source)

    def check(self, known: Collection[str], kinds: str) -> None:
        """Refuse a name that is not ``known``. ``kinds`` says what a name may be."""
        if isinstance(self._source, Formula):
            check_levels(self._source, known)
        check_names([name for name in self.names if name not in CONSTANTS or self._arguments], known, kinds)

    def terms(self, defined: Mapping[str, int]) -> int:
        """The numbers and names in it, where each name in ``defined`` stands for so many."""
        return self._source.terms(defined) if isinstance(self._source, Formula) else 1

    def __call__(self, scope: Mapping[str, Any]) -> Any:
        if isinstance(self._source, Formula):
            return self._source.evaluate(scope)
        if self._arguments is None:
            return self._source
        try:
            return self._source(**self._arguments.pick(scope))
        except Exception as error:
            cause = (str(error).strip().splitlines() or [""])[0]
            raise InputError(
                f"could not be traced ({type(error).__name__}: {cause}). {_SYMBOLIC_HINT}"
            ) from error


def function_text(function: Callable[..., Any]) -> str:
    """What stands for a Python function where formulas are listed."""
    return f"Python function {getattr(function, '__name__', type(function).__name__)}"


def check_names(names: Iterable[str], known: Collection[str], kinds: str) -> None:
    """Refuse the first of ``names`` that is not ``known``."""
    for name in names:
        if name not in known:
            advice = _advice(name, [other for other in known if not is_level(other)])
            raise InputError(f"uses '{name}', which is not {kinds}. {advice}")


def _advice(name: str, known: Collection[str]) -> str:
    for other in known:
        if unicodedata.normalize("NFKC", other) == unicodedata.normalize("NFKC", name):
            return f"It looks like '{other}', but is typed with other characters: {name!a} and {other!a}."
    return (
        f"{suggestion(name, known)} For Euler's number, write exp(...)."
        if name == "e"
        else suggestion(name, known)
    )


def symbols(names: Iterable[str]) -> dict[str, Any]:
    """A free Pyomo variable for each name, to trace rules with."""
    from pyomo.core import Var

    variables = {name: Var(name=name) for name in names}
    for variable in variables.values():
        variable.construct()
    return variables


def by_name(result: Any) -> dict[str, Any]:
    """What a function returned, by response: a mapping as it is, and a lone value as ``y``."""
    if isinstance(result, Mapping) and result and all(isinstance(name, str) for name in result):
        return dict(result)
    if result is None or isinstance(result, Mapping | list | tuple | str):
        raise InputError(
            f"returns {type(result).__name__}. Return one value, or a dictionary such as {{'A': a, 'B': b}}."
        )
    return {"y": result}
