"""Named levels in formulas. Inside tdopt such a level is a number: its position in its factor's list."""

from collections.abc import Collection, Mapping, Sequence

from tdopt.errors import InputError, listing
from tdopt.formulas.formula import Formula
from tdopt.formulas.parser import level_name

#: The levels of each factor that has some: all names, or all numbers.
FactorLevels = Mapping[str, Sequence[str] | Sequence[float]]


def level_numbers(levels: FactorLevels) -> dict[str, float]:
    """What a scope, and a list of known names, must hold so that formulas can test ``variant == "B"``."""
    return {
        level_name(factor, level): float(position)
        for factor, entries in levels.items()
        for position, level in enumerate(entries)
        if isinstance(level, str)
    }


def is_level(name: str) -> bool:
    """Whether ``name``, one of a formula's names, stands for a named level."""
    return ' == "' in name


def check_levels(formula: Formula, known: Collection[str]) -> None:
    """Refuse a test for a level that does not exist, and arithmetic on a factor whose levels are names."""
    levels: dict[str, list[str]] = {}
    for factor, level in map(_parts, filter(is_level, known)):
        levels.setdefault(factor, []).append(level)
    for factor in sorted(formula.quantities & set(levels)):
        raise InputError(
            f"uses '{factor}' as a number, but its levels are names. Test for one, in quotes: "
            f"if({level_name(factor, levels[factor][0])}, a, b)."
        )
    for factor, level in map(_parts, filter(is_level, formula.names)):
        if factor in known and level not in levels.get(factor, ()):
            cause = (
                f"its levels are {listing(levels[factor])}" if factor in levels else "it has no named levels"
            )
            raise InputError(f"compares '{factor}' with \"{level}\", but {cause}.")


def _parts(name: str) -> tuple[str, str]:
    factor, _, level = name.partition(" == ")
    return factor, level[1:-1]
