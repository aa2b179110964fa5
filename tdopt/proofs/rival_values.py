"""A rival at the points of a design, enclosed over boxes of its nonlinear parameters."""

from typing import NamedTuple

import numpy as np

from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals import linear
from tdopt.proofs.intervals.curves import ROUNDING, Interval, Line
from tdopt.proofs.intervals.enclosures import Enclosure, interval_product
from tdopt.proofs.intervals.graph import Graph, Node, Value, variables_in
from tdopt.proofs.intervals.products import factored, multiply
from tdopt.proofs.intervals.structure import domain_conditions, linear_parts
from tdopt.proofs.intervals.tape import Tape

#: The edges of the cells in which a mean's first band is sought, as relative steps from its target.
_STEPS = np.r_[np.geomspace(1e-9, 1e3, 61), 1e6, 1e30, np.inf]


class Enclosed(NamedTuple):
    """The values (value, box), with slopes by the nonlinear parameters and then by the linear ones."""

    values: Enclosure
    #: The ranges of the linear parameters, each multiplied by its ``scale``.
    beta: Interval
    scale: linear.Scale
    #: Whether the low and the high end of each of those ranges may be the parameter's own bound.
    at_bounds: Interval
    #: Boxes in which the rival is undefined throughout, or cannot keep to its bands.
    empty: Array


class RivalValues:
    """The rival gives *values*, and each weighted residual is a function of one value, its ``source``.

    Where the distance is a plain sum of squares, the values are the residuals themselves. Otherwise they are
    the means, so that the ``linear`` parameters can still be solved out. There are several *fits*, each with
    its own ``targets`` (fit, point, measurement), and with residuals that are multiplied by its ``scales``.
    """

    def __init__(
        self, formulas: Formulas, rival: Rival, points: Array, weights: Array, targets: Array, scales: Array
    ) -> None:
        self._rival, graph, runs = rival, Graph(), points.tolist()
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

        unknowns = [graph.variable() for _ in self._targets]
        outer = residuals(list(unknowns))
        sources = [each.intersection(unknowns) for each in variables_in(outer)]
        #: Whether the values are the means, with a curve from each to its residuals.
        self.curved = not rival.residuals.affine and all(len(each) == 1 for each in sources)
        self.linear = rival.evaluator.linear & (self.curved or rival.residuals.affine)
        # A linear parameter gets no range here, so that it is never taken into a logarithm.
        ends = zip(rival.low, rival.high, self.linear, strict=True)
        parameters = [graph.variable() if solved else graph.variable(low, high) for low, high, solved in ends]
        values = [mean for run in runs for mean in formulas.means(rival, run, parameters)]
        if self.curved:
            self._outer = Tape(graph, outer, unknowns, givens)
            self.source = np.array([unknowns.index(mean) for (mean,) in sources])
        else:
            values, self.source = residuals(values), np.arange(len(outer))
        self.count = len(values)

        betas = [parameters[k] for k in np.flatnonzero(self.linear)]
        offsets, *columns = zip(*linear_parts(values, betas), strict=True)
        factors = [factored(entry) for column in columns for entry in column]
        outputs = [*offsets, *(log for log, _ in factors), *(rest for _, rest in factors)]
        outputs += [c for c in domain_conditions(values) if variables_in([c])[0].isdisjoint(betas)]
        self.tape = Tape(graph, outputs, [each for each in parameters if each not in betas], givens)
        self.nodes = self.tape.size + len(outputs)

    def first_bands(self) -> Interval:
        """For each value and fit, the range outside which one residual alone exceeds 1."""
        if not self.curved:
            ones = np.ones((self.count, self._targets.shape[1]))
            return -ones, ones
        targets = self._targets[..., None]
        edges = (
            targets
            + np.where(targets != 0, abs(targets), abs(targets).max() or 1) * np.r_[-_STEPS[::-1], _STEPS]
        )
        low, high = edges[..., :-1], edges[..., 1:]
        ruled_out = np.zeros(low.shape, dtype=bool)
        for fit in range(low.shape[1]):
            givens = np.repeat(self._givens[:, [fit]], low.shape[-1], axis=1)
            r = self._outer(low[:, fit], high[:, fit], givens, apart=True)
            np.logical_or.at(ruled_out[:, fit], self.source, (r.low > 1) | (r.high < -1))
        return np.where(ruled_out, np.inf, low).min(axis=-1), np.where(ruled_out, -np.inf, high).max(axis=-1)

    def enclose(self, box: Interval, bands: Interval, fits: Array, pinned: Array) -> Enclosed:
        """The values over each box, for all linear parameters that can keep them within ``bands``."""
        n, m = self.count, len(pinned)
        outputs = self.tape(*box, self._givens[:, fits])
        offset, undefined = outputs[:n], (outputs.high[n * (1 + 2 * m) :] < 0).any(axis=0)
        if not m:
            none = np.zeros(pinned.shape)
            return Enclosed(
                offset, (none, none), linear.Scale(none, offset.slopes[:, :0]), (pinned, pinned), undefined
            )
        places = n + np.arange(m * n).reshape(m, n)
        columns, scale = linear.columns_of(outputs[places], outputs[places + m * n], pinned)
        low, high = self._rival.low[self.linear, None], self._rival.high[self.linear, None]
        lowest, highest = (interval_product(end, end, *scale.range) for end in (low, high))
        beta = linear.narrowed(offset, columns, bands, (lowest[0], highest[1]))
        # No scale blurs a bound of 0.
        at_bounds = (beta[0] <= lowest[1]) & (low != 0), (beta[1] >= highest[0]) & (high != 0)
        empty = undefined | (beta[0] > beta[1]).any(axis=0)
        return Enclosed(linear.combined(offset, columns, beta), beta, scale, at_bounds, empty)

    def lines(self, bands: Interval, fits: Array) -> Line:
        """Each residual as a straight line in its value, over that value's band."""
        low, high = bands
        if not self.curved:
            return Line(np.ones(low.shape), np.zeros(low.shape), np.zeros(low.shape), low, high)
        r = self._outer(low, high, self._givens[:, fits], apart=True)
        middle, radius = (0.5 * low + 0.5 * high)[self.source], (0.5 * high - 0.5 * low)[self.source]
        slope = np.where(r.slopes[0] != 0, r.slopes[0] / radius, 0)
        shift = np.where(slope != 0, slope * middle, 0)
        return Line(slope, r.centre - shift, r.error + ROUNDING * (r.size + abs(shift)), r.low, r.high)
