"""A rival at the points of a design, enclosed over boxes of its nonlinear parameters."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.numerics.deadline import check_deadline
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals import linear
from tdopt.proofs.intervals.curves import ROUNDING, Interval, Line
from tdopt.proofs.intervals.enclosures import Enclosure, interval_product
from tdopt.proofs.intervals.graph import Graph, Node, Value, terms_of, variables_in
from tdopt.proofs.intervals.products import exp, factored, log, multiply
from tdopt.proofs.intervals.structure import domain_conditions, linear_parts
from tdopt.proofs.intervals.tape import Tape

#: A mean's first band is sought in cells, whose edges are its target plus these multiples of its size.
#: They crowd round the target, and round 0, near which most divergences grow without bound.
_AWAY = np.r_[np.geomspace(1e-9, 1e3, 61), 1e6, 1e30, np.inf]
_STEPS = np.unique(np.r_[-_AWAY, _AWAY, np.geomspace(1e-12, 0.3, 24) - 1, -1])


class Enclosed(NamedTuple):
    """The values (value, box), with slopes by the nonlinear parameters and then by the linear ones."""

    values: Enclosure
    #: The ranges of the linear parameters, each multiplied by its ``scale``.
    beta: Interval
    scale: linear.Scale
    #: The boxes in which the first of two twins stands for their difference.
    differenced: Array
    #: Whether the low and the high end of each of those ranges may be the parameter's own bound.
    at_bounds: Interval
    #: Boxes in which the rival is undefined throughout, or cannot keep to its bands.
    empty: Array


class RivalValues:
    """The rival gives *values*, and each weighted residual is a function of one value, its ``source``.

    Where the distance is a plain sum of squares, the values are the residuals themselves. Otherwise they are
    the means, so that the ``linear`` parameters can still be solved out. If those means are products, the
    values are their logarithms instead, in which all parameters are nearly linear.

    There are several *fits*, each with its own ``targets`` (fit, point, measurement), and with residuals that
    are multiplied by its entry of ``scales``.
    """

    def __init__(
        self, formulas: Formulas, rival: Rival, points: Array, weights: Array, targets: Array, scales: Array
    ) -> None:
        self._rival, graph, runs = rival, Graph(), points.tolist()
        self._possible = formulas.possible_means
        self._targets = targets.reshape(len(targets), -1).T
        # What differs between the fits is given with each box. What does not is worked into the formulas.
        table = np.vstack([self._targets, scales])
        entries = [graph.variable(row.min(), row.max()) if np.ptp(row) else float(row[0]) for row in table]
        self._givens, givens = table[np.ptp(table, axis=1) > 0], [x for x in entries if isinstance(x, Node)]

        def residuals(means: list[Value]) -> list[Value]:
            width = targets.shape[-1]
            return [
                multiply(root, entries[-1] * float(np.sqrt(weights[k])))
                for k, run in enumerate(runs)
                for root in formulas.residuals(run, *(x[k * width :][:width] for x in (entries, means)))
            ]

        def means(solved: Array) -> tuple[list[Node], list[Value]]:
            # A parameter that is solved out gets no range here, so that it is never taken into a logarithm.
            ends = zip(rival.low, rival.high, solved, strict=True)
            parameters = [graph.variable() if out else graph.variable(low, high) for low, high, out in ends]
            return parameters, [mean for run in runs for mean in formulas.means(rival, run, parameters)]

        unknowns = [graph.variable() for _ in self._targets]
        sources = [each.intersection(unknowns) for each in variables_in(residuals(list(unknowns)))]
        #: Whether a curve leads from each value to its residuals.
        self.curved = not rival.residuals.affine and all(len(each) == 1 for each in sources)
        self.linear = rival.evaluator.linear & (self.curved or rival.residuals.affine)
        self._in_logs = (
            self.curved and self.linear.sum() <= 1 and _are_positive(means(self.linear & False)[1])
        )
        self.linear &= not self._in_logs
        parameters, values = means(self.linear)
        if self.curved:
            values = [log(each) for each in values] if self._in_logs else values
            outer = residuals([exp(each) if self._in_logs else each for each in unknowns])
            self._outer = Tape(graph, outer, unknowns, givens)
            self.source = np.array([unknowns.index(mean) for (mean,) in sources])
        else:
            values, self.source = residuals(values), np.arange(len(sources))
        self.count = len(values)

        betas = [parameters[k] for k in np.flatnonzero(self.linear)]
        offsets, *columns = zip(*linear_parts(values, betas), strict=True)
        self._twins = _twins(columns)
        factors = [factored(entry) for column in columns for entry in column]
        outputs = [*offsets, *(size for size, _ in factors), *(rest for _, rest in factors)]
        outputs += [c for c in domain_conditions(values) if variables_in([c])[0].isdisjoint(betas)]
        self.tape = Tape(graph, outputs, [each for each in parameters if each not in betas], givens)
        self.nodes = self.tape.size + len(outputs)

    def first_bands(self) -> Interval:
        """For each value and fit, the range outside which one residual alone exceeds 1."""
        if not self.curved:
            ones = np.ones((self.count, self._targets.shape[1]))
            return -ones, ones
        targets = self._targets[..., None]
        edges = targets + np.where(targets != 0, abs(targets), abs(targets).max() or 1) * _STEPS
        edges = edges.clip(*self._possible)
        edges = np.log(edges.clip(min=0)) if self._in_logs else edges
        low, high = edges[..., :-1], edges[..., 1:]
        ruled_out = np.zeros(low.shape, dtype=bool)
        for fit in range(low.shape[1]):
            check_deadline()
            givens = np.repeat(self._givens[:, [fit]], low.shape[-1], axis=1)
            r = self._outer(low[:, fit], high[:, fit], givens, apart=True)
            np.logical_or.at(ruled_out[:, fit], self.source, (r.low > 1) | (r.high < -1))
        return np.where(ruled_out, np.inf, low).min(axis=-1), np.where(ruled_out, -np.inf, high).max(axis=-1)

    def enclose(self, box: Interval, bands: Interval, fits: Array, pinned: Array) -> Enclosed:
        """The values over each box, for all linear parameters that can keep them within ``bands``."""
        n, m = self.count, len(pinned)
        outputs = self.tape(*box, self._givens.take(fits, axis=1))
        offset, undefined = outputs[:n], outputs.high[n * (1 + 2 * m) :].min(axis=0, initial=0) < 0
        differenced = np.zeros(len(fits), dtype=bool)
        if not m:
            none = np.zeros(pinned.shape)
            scale = linear.Scale(none, offset.slopes[:, :0])
            return Enclosed(offset, (none, none), scale, differenced, (pinned, pinned), undefined)
        places = n + np.arange(m * n).reshape(m, n)
        logs, rests = outputs[places], outputs[places + m * n]
        low, high = (
            np.repeat(end[self.linear, None], len(fits), axis=1)
            for end in (self._rival.low, self._rival.high)
        )
        if self._twins:
            differenced = linear.take_difference(self._twins, logs, rests, low, high)
        columns, scale = linear.columns_of(logs, rests, pinned)
        lowest, highest = (interval_product(end, end, *scale.range) for end in (low, high))
        beta = linear.narrowed(offset, columns, bands, (lowest[0], highest[1]))
        # No scale blurs a bound of 0.
        at_bounds = (beta[0] <= lowest[1]) & (low != 0), (beta[1] >= highest[0]) & (high != 0)
        empty = undefined | (beta[0] > beta[1]).any(axis=0)
        return Enclosed(linear.combined(offset, columns, beta), beta, scale, differenced, at_bounds, empty)

    def parameters(self, box: Interval, found: Enclosed, epsilon: Array) -> Array:
        """All of the rival's parameters (parameter, box) at ``epsilon``."""
        p = len(box[0])
        share = 0.5 * (1 + epsilon[p:])
        beta = (found.beta[0] * (1 - share) + found.beta[1] * share) / found.scale.at(epsilon[:p])
        if self._twins:
            beta[self._twins.first] += found.differenced * beta[self._twins.second]
        parameters = np.empty((len(self.linear), epsilon.shape[1]))
        parameters[~self.linear], parameters[self.linear] = self.tape.settings(*box, epsilon[:p]), beta
        return parameters

    def lines(self, bands: Interval, fits: Array) -> Line:
        """Each residual as a straight line in its value, over that value's band."""
        low, high = bands
        if not self.curved:
            return Line(np.ones(low.shape), np.zeros(low.shape), np.zeros(low.shape), low, high)
        r = self._outer(low, high, self._givens.take(fits, axis=1), apart=True)
        middle, radius = (0.5 * low + 0.5 * high)[self.source], (0.5 * high - 0.5 * low)[self.source]
        slope = np.where(r.slopes[0] != 0, r.slopes[0] / radius, 0)
        shift = np.where(slope != 0, slope * middle, 0)
        return Line(slope, r.centre - shift, r.error + ROUNDING * (r.size + abs(shift)), r.low, r.high)


def _are_positive(means: list[Value]) -> bool:
    """Whether each mean has a logarithm that is worth taking."""
    return all(mean.has_logarithm if isinstance(mean, Node) else mean >= 0 for mean in means)


def _twins(columns: Sequence[Sequence[Value]]) -> linear.Twins | None:
    """Two columns g and c - g with a constant c, as the two plateaus of a sigmoid have."""
    for first, second in permutations(range(len(columns)), 2):
        sums = [a + b for a, b in zip(columns[first], columns[second], strict=True)]
        varies = any(isinstance(entry, Node) and not terms_of(entry)[1] for entry in columns[first])
        if varies and not any(isinstance(each, Node) for each in sums):
            return linear.Twins(first, second, np.array(sums)[:, None])
    return None
