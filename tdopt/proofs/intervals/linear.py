"""Solving the linear parameters out of a model, box by box.

A model f = g₀(θ) + Σ βₖ gₖ(θ) can only beat the best fit if its values stay in narrow bands round the data.
Over a box of θ, those bands are a linear system of intervals for β. So only θ is split, however wide the
bounds of β are. Arrays are shaped (parameter, value, box), or lack one of the first two axes.
"""

from typing import NamedTuple

import numpy as np

from tdopt.numerics.arrays import Array
from tdopt.proofs.intervals.curves import CURVES, ROUNDING, Interval, outward
from tdopt.proofs.intervals.enclosures import Enclosure, applied, blamed, interval_product, product, settled
from tdopt.proofs.intervals.squares import inverted

#: A column is divided by its largest entry only if that entry's logarithm is this near to a line.
_NEARLY_STRAIGHT = 0.5
#: One column dwarfs another that it exceeds by this factor.
_DWARFS = 100
#: Each squaring doubles the number of fixed-point steps that narrow β.
_SQUARINGS = 5


class Scale(NamedTuple):
    """For each column, the line s(ε) such that gₖ has been divided by exp(s), and βₖ multiplied."""

    centre: Array
    slopes: Array

    def at(self, epsilon: Array) -> Array:
        return np.exp(self.centre + np.einsum("jkb,jb->kb", self.slopes, epsilon))

    @property
    def range(self) -> Interval:
        reach = abs(self.slopes).sum(axis=0)
        reach += ROUNDING * (reach + abs(self.centre))
        return CURVES["exp"].range(self.centre - reach, self.centre + reach)


class Twins(NamedTuple):
    """The parameters A and B of A g + B (c - g), and the ``constant`` c (value, 1)."""

    first: int
    second: int
    constant: Array


def take_difference(twins: Twins, logs: Enclosure, rests: Enclosure, low: Array, high: Array) -> Array:
    """Rewrite the columns and bounds in place as (A - B) g + B c, in the boxes where g dwarfs c.

    There A and B must nearly cancel, which their separate ranges cannot show. Returns those boxes.
    """
    a, b, constant = twins
    least = np.exp(logs.low[a]) * np.maximum(rests.low[a], -rests.high[a])
    chosen = (least > _DWARFS * abs(constant)).any(axis=0)
    for whole, value in ((logs, 0 * constant), (rests, constant)):
        for part, new in zip(
            whole.parts, Enclosure.between(value, value, len(logs.slopes)).parts, strict=True
        ):
            part[..., b, :, :] = np.where(chosen, new, part[..., b, :, :])
    differences = outward(low[a] - high[b], high[a] - low[b])
    low[a], high[a] = np.where(chosen, differences, [low[a], high[a]])
    return chosen


def columns_of(logs: Enclosure, rests: Enclosure, pinned: Array) -> tuple[Enclosure, Scale]:
    """The columns exp(logs) times ``rests``, each divided by about its largest entry.

    In V x/(K + x) with a large K, only V/K matters. The divided column then hardly depends on K, so that a
    box can span decades of it. Dividing blurs the bounds of β, so it is left out in narrow boxes where β is
    ``pinned`` to one of them.
    """
    sizes = logs.high + np.log(np.maximum(abs(rests.low), abs(rests.high)))
    top = np.fmax(sizes, -np.inf).argmax(axis=1)[:, None]
    centre, error = (np.take_along_axis(part, top, axis=1) for part in (logs.centre, logs.error))
    slopes = np.take_along_axis(logs.slopes, top[None], axis=2)
    reach = abs(slopes).sum(axis=0)
    used = (~pinned[:, None] | (reach > _NEARLY_STRAIGHT)) & (error < _NEARLY_STRAIGHT)
    centre, slopes, reach = centre * used, slopes * used, reach * used
    rounding = ROUNDING * (abs(centre) + reach)
    low, high = outward(logs.low, logs.high)
    shifted = settled(
        low - centre - reach - rounding,
        high - centre + reach + rounding,
        logs.centre - centre,
        logs.error + ROUNDING * logs.size + rounding,
        logs.slopes - slopes,
        blamed(logs.error, logs.blame),
    )
    return product(applied(CURVES["exp"], shifted), rests), Scale(centre[:, 0], slopes[:, :, 0])


def narrowed(offset: Enclosure, columns: Enclosure, bands: Interval, beta: Interval) -> Interval:
    """The range of β for which offset + Σ β columns can lie in the ``bands``. It may be empty."""
    needed = (
        outward(*bands)[0] - outward(offset.high, offset.high)[1],
        outward(*bands)[1] - outward(offset.low, offset.low)[0],
    )
    beta = _by_each_value(columns, needed, beta)
    if len(columns.low) > 1:
        beta = _by_elimination(offset, columns, bands, beta)
        beta = _by_each_value(columns, needed, beta)
    return beta


def _by_each_value(columns: Enclosure, needed: Interval, beta: Interval) -> Interval:
    """Solve each value's equation for each β in turn, with the others at their ranges."""
    low, high = beta[0].copy(), beta[1].copy()
    least, most = interval_product(low[:, None], high[:, None], columns.low, columns.high)
    for k in range(len(low)):
        others = np.arange(len(low)) != k
        start, end = needed[0] - most[others].sum(axis=0), needed[1] - least[others].sum(axis=0)
        g_low, g_high = columns.low[k], columns.high[k]
        # Make the column positive. Where it is at least 0, only one side of β may follow.
        flip = g_high <= 0
        start, end = np.where(flip, -end, start), np.where(flip, -start, end)
        g_low, g_high = np.where(flip, -g_high, g_low) + 0.0, np.where(flip, -g_low, g_high) + 0.0
        g_low, g_high = (np.where(g_low >= 0, each, np.nan) for each in (g_low, g_high))
        start, end = outward(
            start / np.where(start > 0, g_high, g_low), end / np.where(end < 0, g_high, g_low)
        )
        low[k], high[k] = np.fmax(low[k], np.fmax.reduce(start)), np.fmin(high[k], np.fmin.reduce(end))
        least[k], most[k] = interval_product(low[k], high[k], columns.low[k], columns.high[k])
    return low, high


def _by_elimination(offset: Enclosure, columns: Enclosure, bands: Interval, beta: Interval) -> Interval:
    """Krawczyk's step. With C about the inverse of the columns G, and any guess β₀,

    β - β₀ = C (f - offset - G β₀) + (I - C G)(β - β₀),  so that  |β - β₀| <= b + M |β - β₀|.
    """
    (low, high), diagonal = beta, np.arange(len(columns.low))
    wanted, slack = 0.5 * (bands[0] + bands[1]) - offset.centre, 0.5 * (bands[1] - bands[0]) + offset.error
    usable = slack + columns.size.sum(axis=0) < np.inf
    g, g_slopes, g_error = (np.where(usable, x, 0) for x in (columns.centre, columns.slopes, columns.error))
    wanted, slack = np.where(usable, wanted, 0), np.where(usable, slack, 0)
    slack += ROUNDING * np.where(usable, abs(wanted) + offset.size + slack, 0)
    g_error = g_error + ROUNDING * (1 + len(wanted) / 16) * np.where(usable, columns.size, 0)

    # Trust each value by how well it is known, if every β is about as large as the data make likely.
    size = np.maximum(abs(low), abs(high)) + 1e-100
    likely = np.fmin(size, 10 * (abs(wanted) + slack).max(axis=0) / abs(g).max(axis=1))
    doubt = slack + np.where(usable, offset.radius + (columns.radius * likely[:, None]).sum(axis=0), 0)
    weighted = g * np.where(usable, 1 / doubt**2, 0)
    normal = np.einsum("kib,lib->klb", weighted, g)
    normal[diagonal, diagonal] += 1 / size**2 + 1e-15 * normal[diagonal, diagonal]
    inverse = np.einsum("klb,lib->kib", inverted(normal), weighted)
    guess = np.clip((inverse * wanted).sum(axis=1), low, high)

    miss = wanted - (g * guess[:, None]).sum(axis=0)
    miss_slopes = np.where(usable, offset.slopes, 0) + (g_slopes * guess[:, None]).sum(axis=1)
    miss_error = slack + (g_error * abs(guess[:, None])).sum(axis=0)
    step = abs((inverse * miss).sum(axis=1)) + (abs(inverse) * miss_error).sum(axis=1)
    step += abs(np.einsum("kib,jib->jkb", inverse, miss_slopes)).sum(axis=0)
    matrix = abs(np.eye(len(g))[..., None] - np.einsum("kib,lib->klb", inverse, g))
    matrix += abs(np.einsum("kib,jlib->jklb", inverse, g_slopes)).sum(axis=0)
    matrix += np.einsum("kib,lib->klb", abs(inverse), g_error)
    radius = np.maximum(high - guess, guess - low)
    for _ in range(_SQUARINGS):
        radius = np.fmin(radius, step + (matrix * radius).sum(axis=1))
        step, matrix = step + (matrix * step).sum(axis=1), np.einsum("klb,lmb->kmb", matrix, matrix)
    radius = radius * (1 + 64 * ROUNDING) + ROUNDING * abs(guess)
    return np.fmax(low, guess - radius), np.fmin(high, guess + radius)


def combined(offset: Enclosure, columns: Enclosure, beta: Interval) -> Enclosure:
    """offset + Σ β columns. Its slopes are by θ and then by β, whose ranges become further entries of ε."""
    low, high = beta[0][:, None], beta[1][:, None]
    middle, radius, size = 0.5 * low + 0.5 * high, 0.5 * high - 0.5 * low, np.maximum(abs(low), abs(high))
    least, most = interval_product(low, high, columns.low, columns.high)
    errors = abs(middle) * columns.error + radius * columns.radius + ROUNDING * size * columns.size
    by_beta = radius * columns.centre
    blame = blamed(abs(middle) * columns.error, columns.blame) + blamed(
        radius * columns.radius, columns.shares
    )
    start, end = outward(offset.low, offset.high)
    return settled(
        start + least.sum(axis=0),
        end + most.sum(axis=0),
        offset.centre + (middle * columns.centre).sum(axis=0),
        offset.error + ROUNDING * offset.size + np.where(size > 0, errors, 0).sum(axis=0),
        np.concatenate([offset.slopes + (middle * columns.slopes).sum(axis=1), by_beta]),
        np.concatenate([blamed(offset.error, offset.blame) + blame.sum(axis=1), np.zeros_like(by_beta)]),
    )
