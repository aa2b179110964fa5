"""The claim that no run lies farther from the mixture of fits than the highest peak found."""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import Mixture
from tdopt.evaluators.region.region import ROUNDING as CONSTRAINT_ROUNDING
from tdopt.numerics.arrays import Array
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals.boxes import Boxes, Splitter
from tdopt.proofs.intervals.branching import GAP, TRIALS, Remainder
from tdopt.proofs.intervals.curves import ROUNDING
from tdopt.proofs.intervals.enclosures import Enclosure, blamed
from tdopt.proofs.intervals.graph import Graph, Value, plain_product, total
from tdopt.proofs.intervals.products import multiply
from tdopt.proofs.intervals.structure import domain_conditions
from tdopt.proofs.intervals.tape import Tape
from tdopt.proofs.outcomes import HigherPeak, Unproved

#: Passes over the constraints, each of which sets every multiplier to its best given the others.
_PASSES = 2
#: What lies under a root may fall below 0 by this share of its size: √(1 - x) is defined at x = 1.
_DOMAIN_ROUNDING = 1e-13


class PeakBound:
    """The mixture's distance as a share of ``height``. A box holds a range for each column of a design."""

    def __init__(
        self, formulas: Formulas, criterion: Criterion, mixture: Mixture, height: float, support: Array
    ) -> None:
        self._criterion, self._mixture, self._height = criterion, mixture, height
        region, graph = criterion.region, Graph()
        run = [graph.variable(low, high) for low, high in zip(region.low, region.high, strict=True)]
        references: dict[tuple[str, int], list[Value]] = {}
        roots = []
        for rival, rows, thetas, coefficients in criterion.terms(mixture):
            for row, theta, coefficient in zip(rows, thetas, coefficients, strict=True):
                reference, index = rival.references[rival.comparison[row]], rival.prior_row[row]
                if (reference.name, index) not in references:
                    references[reference.name, index] = formulas.means(
                        reference, run, reference.parameters[index]
                    )
                means = references[reference.name, index], formulas.means(rival, run, theta)
                size = float(np.sqrt(coefficient / height))
                roots += [multiply(root, size) for root in formulas.residuals(run, *means)]
        distance = total((1.0, plain_product(root, root)) for root in roots)
        excesses = formulas.excesses(run)
        # A condition that is also a constraint holds, though no box across its boundary can show that.
        conditions = [each for each in domain_conditions([distance]) if -each not in excesses]
        allowances = (CONSTRAINT_ROUNDING * region.constraint_sizes).tolist()
        lenient = [excess + -allowance for excess, allowance in zip(excesses, allowances, strict=True)]
        self._tape = Tape(graph, [distance, *lenient, *conditions], run, at_most_zero=excesses)
        self._constraints, self.nodes = len(excesses), self._tape.size

        self.splitter = Splitter(
            np.maximum(abs(region.low), abs(region.high)),
            self._tape.logarithmic,
            self._tape.jumps,
            region.levels,
        )
        self.start = Boxes(region.low[:, None], region.high[:, None], np.zeros(1), np.zeros((0, 1)))
        sample = np.vstack([support, region.sample(16)])
        there, heights = self._tape(sample.T, sample.T), criterion.sensitivity(sample, mixture) / height
        self._rounding = _DOMAIN_ROUNDING * abs(there.centre[1 + len(excesses) :]).max(axis=1, keepdims=True)
        # The enclosures must hold the values that the search has computed by other means.
        if (heights > there.high[0] + GAP / 2).any():
            raise Unproved("The distance between the models owes its value to rounding errors.")

    def shares(self, rest: Remainder) -> Array:
        """The claimed height as a share of the proved one."""
        return np.array([rest.bound])

    def obstacle(self, rest: Remainder) -> str:
        """Why boxes that cannot be split are still open."""
        place = describe(self._criterion.problem.space.point(rest.stuck.high[:, rest.stuck.bound.argmin()]))
        return f"The distance cannot be bounded near {place}: a model is undefined there, or jumps."

    def advice(self, rest: Remainder) -> str:
        """What to say when time has run out."""
        return f"The space has {len(rest.boxes.low)} dimensions." if len(rest.boxes.low) > 3 else ""

    def enclose(self, boxes: Boxes) -> tuple[Boxes, Array]:
        outputs = self._tape(boxes.low, boxes.high)
        distance, excesses = outputs[0], outputs[1 : 1 + self._constraints]
        conditions = outputs[1 + self._constraints :]
        top, slopes, blame = _lagrangian(distance, excesses)
        doubtful = conditions.low < -self._rounding
        top = np.where(doubtful.any(axis=0), np.inf, top)
        height = np.where(doubtful.any(axis=0), np.inf, np.fmin(top, distance.high))
        bound = np.fmax(boxes.bound, 1 / np.maximum(height, 1e-300))
        bound[(excesses.low > 0).any(axis=0)] = np.inf

        highest = np.argsort(bound)[: min(TRIALS, np.count_nonzero(bound < 1 - GAP))]
        self._try(boxes.take(highest), np.sign(slopes[:, highest]))

        # Where the line has fallen from its top to the claim, the box can end.
        room = (top - 1 / (1 - GAP)) / abs(slopes) + ROUNDING
        least, most = (
            np.where(slopes > 0, np.fmax(1 - room, -1), -1),
            np.where(slopes < 0, np.fmin(room - 1, 1), 1),
        )
        low, high = self.splitter.snapped(*self._tape.narrowed(boxes.low, boxes.high, least, most))
        bound[(low > high).any(axis=0)] = np.inf
        blame = blame + (doubtful * conditions.shares).sum(axis=1) * (blame.sum(axis=0) + 1)
        return Boxes(low, high, bound, boxes.tags), blame

    def _try(self, boxes: Boxes, uphill: Array) -> None:
        """Raise HigherPeak if the middle or the highest corner of one of these boxes beats the claim."""
        region = self._criterion.region
        points = np.hstack([self._tape.settings(boxes.low, boxes.high, step * uphill) for step in (0, 1)])
        points = region.projected(self.splitter.snapped(points, points)[0].T)
        points = points[region.contains(points)]
        if not len(points):
            return
        heights = self._criterion.sensitivity(points, self._mixture)
        if (high := heights > self._height * (1 + GAP / 2)).any():
            # A height that comes of rounding alone, as where 1 - exp(-x) turns 0, refutes nothing.
            points, heights, there = points[high], heights[high], self._tape(points[high].T, points[high].T)
            real = (there.high[0] > 1 + GAP / 2) | (there.high[1 + self._constraints :] < 0).any(axis=0)
            if real.any():
                raise HigherPeak(points[real][[heights[real].argmax()]], float(heights[real].max()))


def _lagrangian(distance: Enclosure, excesses: Enclosure) -> tuple[Array, Array, Array]:
    """The top of the line round distance - Σ λ excess, its slopes and its blame.

    For any multipliers λ >= 0 it bounds the distance where the constraints hold. The top is piecewise linear
    in each λ, so the best λ is 0 or makes one slope vanish.
    """
    slopes, multipliers = distance.slopes, np.zeros(excesses.low.shape)
    usable = excesses.size < np.inf
    least = np.where(usable, excesses.centre - excesses.error - ROUNDING * excesses.size, 0)
    every = np.arange(slopes.shape[1])
    for k in list(range(len(multipliers))) * _PASSES:
        own = excesses.slopes[:, k]
        rest = slopes + multipliers[k] * own
        options = np.vstack([multipliers[k], 0 * least[k], np.nan_to_num(rest / own, posinf=0).clip(min=0)])
        tops = abs(rest[:, None] - options * own[:, None]).sum(axis=0) - options * least[k]
        multipliers[k] = options[np.nan_to_num(tops, nan=np.inf).argmin(axis=0), every] * usable[k]
        slopes = rest - multipliers[k] * own
    slopes = distance.slopes - (multipliers * excesses.slopes).sum(axis=1)
    top = distance.centre + distance.error + ROUNDING * distance.size - (multipliers * least).sum(axis=0)
    blame = blamed(distance.error, distance.blame) + blamed(multipliers * excesses.error, excesses.blame).sum(
        axis=1
    )
    # Where a constraint crosses the box, its line may be all that is wrong, so the slopes share the blame.
    crossed = (excesses.high > 0).any(axis=0)
    return top + abs(slopes).sum(axis=0), slopes, blame + np.where(crossed, 0.1, 1e-6) * abs(slopes)
