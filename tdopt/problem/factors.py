"""The kinds of factor: what an experimenter can set, and to which values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from tdopt.checks import assign, count, interval, number, one_of, positive
from tdopt.errors import InputError, within

#: Limits on input, far above real use, so that a slip cannot exhaust time or memory.
MOST_CHOSEN_SAMPLES = 50
MOST_FIXED_SAMPLES = 2_000
MOST_SWITCHES = 50
#: A float holds no more significant digits than this.
_MOST_DIGITS = 15

_KEYS = ("levels", "range", "step", "digits", "samples", "spacing", "switches")


@dataclass(frozen=True)
class Range:
    """A factor that takes any value from ``low`` to ``high``.

    ``step`` is the instrument's resolution: run sheets use its whole multiples. With ``digits`` they use
    so many significant digits instead.

    With ``samples``, each run is measured at so many values of this factor, at least ``spacing`` apart.
    With ``switches``, the factor is an input that takes a new value at each of these times.
    """

    low: float
    high: float
    step: float | None = None
    digits: int | None = field(default=None, kw_only=True)
    samples: int | None = field(default=None, kw_only=True)
    spacing: float = field(default=0.0, kw_only=True)
    switches: tuple[float, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        low, high = interval((self.low, self.high), "range")
        assign(self, low=low, high=high, step=None if self.step is None else positive(self.step, "step"))
        if self.digits is not None:
            with within("digits"):
                if self.step is not None:
                    raise InputError("has both 'step' and 'digits'. Keep one of them.")
                assign(self, digits=count(self.digits, "digits", _MOST_DIGITS))
        assign(self, **_within_a_run(self.samples, self.spacing, self.switches))


@dataclass(frozen=True, init=False)
class Levels:
    """A factor that takes only the listed values: numbers, or names such as ``["A", "B"]``.

    Named levels keep their order in ``names``. Their ``values``, which models compute with, are their
    places in that list: 0, 1, and so on. ``samples``, ``spacing`` and ``switches`` are as for a ``Range``,
    and the samples of one run take different levels.
    """

    values: tuple[float, ...]
    names: tuple[str, ...]
    samples: int | None
    spacing: float
    switches: tuple[float, ...]

    def __init__(
        self,
        values: Iterable[float | str],
        *,
        samples: int | None = None,
        spacing: float = 0.0,
        switches: Iterable[float] = (),
    ) -> None:
        given = _listed(values, "levels")
        names = _level_names(given)
        levels = range(len(names)) if names else sorted({number(value, "level") for value in given})
        if not levels:
            raise InputError("needs at least one level.")
        assign(self, values=tuple(map(float, levels)), names=names)
        assign(self, **_within_a_run(samples, spacing, switches))
        if names and self.spacing:
            raise InputError("has named levels, which have no distance. Remove 'spacing'.", ("spacing",))

    @property
    def low(self) -> float:
        return self.values[0]

    @property
    def high(self) -> float:
        return self.values[-1]


Factor = Range | Levels


@dataclass(frozen=True)
class FixedSamples:
    """A factor at all of whose ``values`` every run is measured. They rise, and may repeat."""

    levels: Levels
    values: tuple[float, ...]


def factor_from(entry: Any) -> Factor | FixedSamples:
    """A factor from ``(low, high)``, or from a mapping with the keys of a problem file."""
    if isinstance(entry, Range | Levels):
        return entry
    if not isinstance(entry, Mapping):
        if isinstance(entry, list | tuple) and any(isinstance(each, str) for each in entry):
            raise InputError("has text among its bounds. Write [low, high], or {levels: [...]} for names.")
        if isinstance(entry, list | tuple) and len(entry) > 2:
            raise InputError(f"has {len(entry)} numbers. Write [low, high], or {{levels: [...]}} for a list.")
        return Range(*interval(entry, "range"))
    for key in entry:
        with within(key, subject="has an"):
            one_of(key, _KEYS, "key")
    options = {key: value for key, value in entry.items() if key not in ("levels", "range")}
    if isinstance(entry.get("samples"), Iterable) and not isinstance(entry["samples"], str):
        return _fixed_samples(entry)
    if "levels" in entry and not {"range", "step", "digits"} & set(entry):
        return Levels(entry["levels"], **options)
    if "range" in entry and "levels" not in entry:
        return Range(*interval(entry["range"], "range"), **options)
    if "samples" in entry and not {"range", "levels"} & set(entry):
        raise InputError("needs a 'range' or 'levels' to choose its samples from, or a list of 'samples'.")
    raise InputError("needs either 'levels', or 'range' with an optional 'step' or 'digits'.")


def plain(factor: Factor) -> Factor:
    """The factor of one sample or of one stretch between switches: the same values, taken once."""
    if isinstance(factor, Range):
        return Range(factor.low, factor.high, factor.step, digits=factor.digits)
    return Levels(factor.names or factor.values)


def _fixed_samples(entry: Mapping[str, Any]) -> FixedSamples:
    for key in entry:
        if key != "samples":
            raise InputError(
                f"lists its samples, so it takes no '{key}'. To have them chosen, give a number.",
                (key,),
            )
    with within("samples"):
        given = _listed(entry["samples"], "samples")
        count(len(given), "the number of samples", MOST_FIXED_SAMPLES)
        levels = Levels(given)
    values = [levels.names.index(each) for each in given] if levels.names else given
    return FixedSamples(levels, tuple(sorted(map(float, values))))


def _listed(values: Any, what: str) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"needs a list of {what}, not {values!r}.")
    return list(values)


def _level_names(levels: list[Any]) -> tuple[str, ...]:
    """The distinct names among ``levels``, which must all be names or all be numbers."""
    names = [str(level).strip() for level in levels if isinstance(level, str)]
    if names and len(names) < len(levels):
        other = next(level for level in levels if not isinstance(level, str))
        raise InputError(
            f"mixes names such as '{names[0]}' with the level {other!r}. Give numbers alone, or names "
            "alone, in quotes if need be."
        )
    if not all(names):
        raise InputError("has a level with an empty name.")
    return tuple(dict.fromkeys(names))


def _within_a_run(samples: Any, spacing: Any, switches: Any) -> dict[str, Any]:
    """The checked fields that let a factor take several values within one run."""
    with within("samples"):
        samples = None if samples is None else count(samples, "the number of samples", MOST_CHOSEN_SAMPLES)
    with within("spacing"):
        if number(spacing, "the spacing") < 0:
            raise InputError(f"the spacing must be 0 or more, not {spacing:g}.")
        if spacing and samples is None:
            raise InputError("has a 'spacing' but no 'samples'. Say how many to take, such as samples: 3.")
    with within("switches"):
        times = [number(time, "a switch") for time in _listed(switches, "times at which it switches")]
        count(len(times), "the number of switches", MOST_SWITCHES, least=0)
        if times and samples is not None:
            raise InputError("has both 'samples' and 'switches'. A factor is sampled, or it is an input.")
        if times and times[0] <= 0:
            raise InputError(f"switches at {times[0]:g}. Its first value holds from 0: list the later times.")
        for earlier, later in pairwise(times):
            if later <= earlier:
                raise InputError(f"has switches out of order: {later:g} follows {earlier:g}. They must rise.")
    return {"samples": samples, "spacing": float(spacing), "switches": tuple(times)}
