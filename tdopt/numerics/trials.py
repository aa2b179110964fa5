"""Trial parameter vectors for a global fit, drawn where a parameter is likely to matter.

Bounds such as [0, 1e6] say little about that. The points say more: a location lies among them, a width or a
half-saturation is about as large as they or their gaps, and a rate or a frequency is the inverse of that.
Nobody tells us which kind a parameter is, so each entry of a trial is drawn as one kind at random, and
screening finds the trials that guessed right.
"""

import numpy as np

from tdopt.numerics.arrays import Array

#: The chance of each kind of draw, in the order in which ``_fresh`` stacks them.
_KINDS = {"decade": 0.22, "even": 0.12, "size": 0.28, "location": 0.16, "number": 0.16, "bound": 0.06}
_KIND_EDGES = np.cumsum(list(_KINDS.values()))[:-1]
#: From a bound of 0, the decades start this far below the smallest size that the points suggest.
_MARGIN = 1e-4
#: One draw of decades in ten goes lower still, by this many on average: K may stand for a size to the 4th.
_TAIL_SHARE, _TAIL_DECADES = 0.1, 10.0
#: A variation keeps an entry of its parent with the first chance, and scales it with the second.
_KEPT, _SCALED = 0.35, 0.25


def draw_trials(
    random: np.random.Generator, count: int, low: Array, high: Array, settings: Array, parents: Array
) -> Array:
    """``count`` vectors within the bounds, for a model that is fitted at ``settings`` (point, factor).

    Half are variations of ``parents``, if there are any: good vectors, with NaN for an unknown entry.
    """
    trials = _fresh(random, count, low, high, settings)
    if len(parents):
        half = count // 2
        chosen = parents[np.arange(half) % len(parents)]
        luck = random.random(chosen.shape)
        # One entry always changes, or the variation would only repeat its parent.
        changing = np.arange(half), random.integers(len(low), size=half)
        luck[changing] = _KEPT + (1 - _KEPT) * luck[changing]
        spread = np.where(luck < _KEPT, 0, random.normal(size=luck.shape) * random.random((half, 1)))
        varied = chosen * 10**spread
        usable = (luck < _KEPT + _SCALED) & (low <= varied) & (varied <= high)
        trials[:half] = np.where(usable, varied, trials[:half])
    return trials


def _fresh(random: np.random.Generator, count: int, low: Array, high: Array, settings: Array) -> Array:
    """Vectors that owe nothing to earlier fits. A draw outside the bounds is replaced by one inside."""
    shape = (count, len(low))
    kind, sign, pick, unit = random.random((4, *shape))
    kinds = np.searchsorted(_KIND_EDGES, kind)
    # Within each kind the draws are spread evenly, as in a Latin hypercube: the golden ratio does that.
    ranks = (kinds + unit).argsort(axis=0).argsort(axis=0)
    even = (ranks * 0.6180339887498949 + unit[0]) % 1
    signs = np.where((high <= 0) | ((low < 0) & (sign < 0.5)), -1.0, 1.0)
    places, gaps = _places_and_gaps(settings)
    sizes = _sizes(places, gaps)
    nearby = (pick * len(places)).astype(int)
    # From a point, by anything between a gap and a hundredth of one: a step or a peak may be that sharp.
    offsets = gaps[nearby] * (2 * even - 1) * 100 ** -(unit**2)
    draws = [
        signs * _decades(even, unit, low, high, signs, sizes.min()),
        low + even * (high - low),
        signs * sizes[(pick * len(sizes)).astype(int)] * 10 ** (2 * even - 1),
        places[nearby] + offsets,
        signs * 10 ** (2.2 * even - 1.2),  # Exponents, phases and ratios lie between 0.06 and 10.
        np.where(even < 0.5, low, high),
    ]
    trials = np.choose(kinds, draws)
    inside = np.where(sign % 0.5 < 0.3, draws[0], draws[1])
    return np.where((low <= trials) & (trials <= high), trials, inside).clip(low, high)


def _decades(even: Array, unit: Array, low: Array, high: Array, signs: Array, smallest: float) -> Array:
    """Magnitudes spread evenly over the decades that the bounds allow on the side of ``signs``."""
    top, bottom = np.where(signs > 0, high, -low), np.where(signs > 0, low, -high)
    from_zero = _MARGIN * np.minimum(smallest, 1e-2 * top)
    tail = np.minimum(unit / _TAIL_SHARE, 1) ** (_TAIL_DECADES * np.log(10))
    return top * (np.maximum(bottom, from_zero * np.maximum(tail, 1e-100)) / top) ** even


def _places_and_gaps(settings: Array) -> tuple[Array, Array]:
    """Every factor's distinct settings, and for each the wider of the gaps to its neighbours."""
    places, gaps = [np.zeros(0)], [np.zeros(0)]
    for column in settings.T:
        values = np.unique(column)
        steps = np.diff(values) if len(values) > 1 else np.abs(values) / 2
        padded = np.concatenate([steps[:1], steps, steps[-1:]])[: len(values) + 1]
        places.append(values)
        gaps.append(np.maximum(padded[:-1], padded[1:]))
    return np.concatenate(places), np.concatenate(gaps)


def _sizes(places: Array, gaps: Array) -> Array:
    """Lengths that the points suggest, their inverses, and the squares of the longest, as for a variance."""
    lengths = np.abs(np.concatenate([places, gaps]))
    lengths = lengths[lengths > 0] if lengths.any() else np.ones(1)
    lengths = np.append(lengths, lengths.max() ** 2)
    return np.concatenate([lengths, 1 / lengths])
