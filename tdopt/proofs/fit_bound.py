"""The claim that no parameters fit a design better than the best ones found, as a search over boxes."""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.fits import LocalFits, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals import linear
from tdopt.proofs.intervals.boxes import Boxes, Splitter
from tdopt.proofs.intervals.branching import GAP, USEFUL, Remainder
from tdopt.proofs.intervals.curves import ROUNDING, outward
from tdopt.proofs.intervals.enclosures import Enclosure, interval_product
from tdopt.proofs.intervals.graph import Graph, Node, Value, factored, multiply
from tdopt.proofs.intervals.linear import Interval
from tdopt.proofs.intervals.rewriting import domain_conditions, linear_parts, variables_in
from tdopt.proofs.intervals.squares import least_sum
from tdopt.proofs.intervals.tape import Tape
from tdopt.proofs.outcomes import BetterFit, Unproved

#: Of each batch of boxes, this many of the most promising are tried for a better fit.
_TRIALS = 24
#: Sums are scaled so that the best fit's lies just below 1, where boxes are narrowed, and so is kept.
_LEEWAY = 1 + GAP / 2


class FitBound:
    """The fits ``best`` of one rival to a design, each for one row of the rival.

    The rival gives *values*, and each residual is a function of one value. Where the distance is a plain
    sum of squares, the values are the residuals themselves. Otherwise they are the means, so that linear
    parameters can still be solved out.

    A box holds a range for each nonlinear parameter, and then a band for each value. Its tags are the index
    of its fit, and for each linear parameter whether it is clear of its bounds.
    """

    def __init__(
        self, formulas: Formulas, rival: Rival, points: Array, weights: Array, best: LocalFits
    ) -> None:
        self.rival, self.points, self.weights, self.best = rival, points, weights, best
        graph = Graph()
        runs, targets = points.tolist(), rival.targets(points)[best.rows]
        # What differs between the fits is given with each box: their targets, and their scale.
        self._givens = np.vstack([targets.reshape(len(targets), -1).T, (best.values * _LEEWAY) ** -0.5])
        *known, scale = givens = [
            float(row[0]) if np.ptp(row) == 0 else graph.variable(row.min(), row.max())
            for row in self._givens
        ]
        self._givens = self._givens[[isinstance(each, Node) for each in givens]]
        variable_givens = [each for each in givens if isinstance(each, Node)]

        def residuals(means: list[Value]) -> list[Value]:
            width = targets.shape[-1]
            return [
                multiply(root, scale * float(np.sqrt(weights[k])))
                for k, run in enumerate(runs)
                for root in formulas.residuals(run, *(x[k * width :][:width] for x in (known, means)))
            ]

        free_means = [graph.variable() for _ in known]
        outer = residuals(list(free_means))
        sources = [each.intersection(free_means) for each in variables_in(outer)]
        curved = not rival.residuals.affine and all(len(each) == 1 for each in sources)
        self.linear = rival.evaluator.linear & (curved or rival.residuals.affine)
        ends = zip(rival.low, rival.high, self.linear, strict=True)
        parameters = [graph.variable() if solved else graph.variable(low, high) for low, high, solved in ends]
        values = [mean for run in runs for mean in formulas.means(rival, run, parameters)]
        self._outer, self._source = None, np.arange(len(outer))
        if curved:
            self._outer = Tape(graph, outer, free_means, variable_givens)
            self._source = np.array([free_means.index(mean) for (mean,) in sources])
            self._targets = targets.reshape(len(targets), -1).T
        else:
            values = residuals(values)

        betas, thetas = ([p for p, x in zip(parameters, self.linear, strict=True) if x == s] for s in (1, 0))
        offsets, *columns = zip(*linear_parts(values, betas), strict=True)
        entries = [factored(entry) for column in columns for entry in column]
        outputs = [*offsets, *(log for log, _ in entries), *(rest for _, rest in entries)]
        conditions = [c for c in domain_conditions(values) if not variables_in([c])[0].intersection(betas)]
        self._tape = Tape(graph, [*outputs, *conditions], thetas, variable_givens)
        self._values, self._thetas = len(values), len(thetas)
        self.nodes = self._tape.size + len(outputs)

        self.start = self._first_boxes()
        self.splitter = Splitter(
            np.maximum(abs(self.start.low), abs(self.start.high)).max(axis=1),
            np.r_[self._tape.logarithmic, np.zeros(len(values), dtype=bool)],
            self._tape.jumps,
        )
        self._check_at_best_fits()

    def shares(self, rest: Remainder) -> Array:
        """For each fit, the share of its value that is proved."""
        shares = np.full(len(self.best.rows), 1 - GAP)
        np.minimum.at(shares, rest.boxes.tags[0], rest.boxes.bound)
        return shares

    def open_ranges(self, rest: Remainder, fit: int) -> Interval:
        """The parameters' ranges that hold the best fit and all that is still open for it."""
        boxes, theta = rest.boxes.take(rest.boxes.tags[0] == fit), self.best.thetas[fit, ~self.linear]
        low, high = self.rival.low.copy(), self.rival.high.copy()
        low[~self.linear] = np.c_[boxes.low[: self._thetas], theta].min(axis=1)
        high[~self.linear] = np.c_[boxes.high[: self._thetas], theta].max(axis=1)
        return low, high

    def obstacle(self, rest: Remainder) -> str:
        """Why boxes that cannot be split are still open."""
        names = np.array(self.rival.evaluator.free)[~self.linear].tolist()
        place = describe(dict(zip(names, rest.boxes.high[:, rest.boxes.bound.argmin()], strict=False)))
        near = f" near {place}" if place else ""
        return f"Model '{self.rival.name}' cannot be bounded{near}: it divides by 0, or rounding hides it."

    def advice(self, rest: Remainder) -> str:
        """Which bounds to narrow: those of the parameter that is most often far from its best value."""
        boxes = rest.boxes.take(rest.boxes.bound < USEFUL)
        if not self._thetas:
            return ""
        best = abs(self.best.thetas[boxes.tags[0]][:, ~self.linear].T)
        low, high = abs(boxes.low[: self._thetas]), abs(boxes.high[: self._thetas])
        far = ((np.minimum(low, high) > 10 * best) | (10 * np.maximum(low, high) < best)).mean(axis=1)
        name = np.array(self.rival.evaluator.free)[~self.linear][far.argmax()]
        return (
            f"Narrower bounds on '{name}' of model '{self.rival.name}' would help." if far.max() > 0.5 else ""
        )

    def _check_at_best_fits(self) -> None:
        """The enclosures must hold the values that the search has computed by other means."""
        low, high = self.start.low.copy(), self.start.high.copy()
        low[: self._thetas] = high[: self._thetas] = self.best.thetas[:, ~self.linear].T
        bounds = self.enclose(Boxes(low, high, self.start.bound, self.start.tags))[0].bound
        if (bounds > _LEEWAY).any():
            raise Unproved(f"The best fit of model '{self.rival.name}' owes its value to rounding errors.")

    def _first_boxes(self) -> Boxes:
        count, rival = len(self.best.rows), self.rival
        bands = self._first_bands() if self._outer else np.ones((self._values, count)) * [[[-1]], [[1]]]
        low, high = (
            np.vstack([np.repeat(end[~self.linear, None], count, axis=1), band])
            for end, band in zip((rival.low, rival.high), bands, strict=True)
        )
        tags = np.vstack([np.arange(count), np.ones((self.linear.sum(), count), dtype=int)])
        return Boxes(low, high, np.zeros(count), tags)

    def _first_bands(self) -> Interval:
        """For each mean, the range outside which its residuals alone exceed the best fit's sum."""
        assert self._outer is not None
        steps = np.r_[np.geomspace(1e-9, 1e3, 61), 1e6, 1e30, np.inf]
        targets = self._targets[..., None]
        sizes = np.where(targets != 0, abs(targets), abs(targets).max() or 1)
        edges = targets + sizes * np.r_[-steps[::-1], steps]
        low, high = edges[..., :-1], edges[..., 1:]
        givens = np.repeat(self._givens, low.shape[-1], axis=1)
        r = self._outer(low.reshape(len(low), -1), high.reshape(len(low), -1), givens, apart=True)
        ruled_out = np.zeros((len(low), r.low.shape[1]), dtype=bool)
        np.logical_or.at(ruled_out, self._source, (r.low > 1) | (r.high < -1))
        ruled_out = ruled_out.reshape(low.shape)
        return np.where(ruled_out, np.inf, low).min(axis=-1), np.where(ruled_out, -np.inf, high).max(axis=-1)

    def enclose(self, boxes: Boxes) -> tuple[Boxes, Array]:
        p, n, fits = self._thetas, self._values, boxes.tags[0]
        low, high, givens = boxes.low[:p], boxes.high[:p], self._givens[:, fits]
        outputs = self._tape(low, high, givens)
        bands = boxes.low[p:], boxes.high[p:]
        values, beta, scale, clear = self._solved_out(outputs, bands, boxes.tags[1:] > 0)
        start, end = np.fmax(bands[0], values.low), np.fmin(bands[1], values.high)
        undefined = (outputs.high[n * (1 + 2 * len(clear)) :] < 0).any(axis=0)
        empty = undefined | (beta[0] > beta[1]).any(axis=0) | (start > end).any(axis=0)

        slope, offset, bend, ranges = self._lines(start, end, givens)
        own = values[self._source]
        error = abs(slope) * (own.error + ROUNDING * own.size) + bend
        squares = least_sum(offset + slope * own.centre, slope * own.slopes, error, *ranges)
        bound = np.where(empty, np.inf, np.fmax(boxes.bound, squares.bound * _LEEWAY))

        promise = np.where(bound < 1 - GAP, np.fmin(squares.promise, 1e300), np.inf)
        some = np.argsort(promise)[: min(_TRIALS, np.count_nonzero(promise < np.inf))]
        thetas = np.empty((len(self.linear), len(boxes)))
        thetas[~self.linear] = self._tape.settings(low, high, squares.best[:p])
        share = 0.5 * (1 + squares.best[p:])
        thetas[self.linear] = (beta[0] * (1 - share) + beta[1] * share) / scale.at(squares.best[:p])
        self._try(fits[some], thetas.T[some])

        # The residuals' new ranges narrow the bands, through the lines that lead from one to the other.
        ends = np.array([squares.residuals[0] - offset - bend, squares.residuals[1] - offset + bend])
        ends = outward(*np.sort(ends / np.where(slope != 0, slope, np.nan), axis=0))
        np.fmax.at(start, self._source, ends[0]) if self._outer else np.fmax(start, ends[0], out=start)
        np.fmin.at(end, self._source, ends[1]) if self._outer else np.fmin(end, ends[1], out=end)
        low, high = self._tape.narrowed(low, high, squares.steps[0][:p], squares.steps[1][:p])
        low, high = np.vstack([low, start]), np.vstack([high, end])
        bound[(low > high).any(axis=0) | (squares.steps[0] > squares.steps[1]).any(axis=0)] = np.inf

        by_band = np.zeros(start.shape)
        if self._outer:
            np.add.at(by_band, self._source, np.fmin(bend, 1) * np.isfinite(end - start)[self._source])
        steepness = np.where(slope != 0, abs(slope), 1 / (1e-300 + np.fmin(end - start, 1e300)[self._source]))
        blame = np.vstack([_blame(own, steepness, p), by_band])
        return Boxes(low, high, bound, np.vstack([fits, clear])), blame

    def _solved_out(
        self, outputs: Enclosure, bands: Interval, clear: Array
    ) -> tuple[Enclosure, Interval, linear.Scale, Array]:
        """The values, the linear parameters' range and scale, and which are clear of their bounds."""
        n, m = self._values, len(clear)
        offset, places = outputs[:n], n + np.arange(m * n).reshape(m, n)
        if not m:
            return offset, (clear * 0.0, clear * 0.0), linear.Scale(clear * 0.0, offset.slopes[:, :0]), clear
        columns, scale = linear.columns_of(outputs[places], outputs[places + m * n], clear)
        low, high = self.rival.low[self.linear, None], self.rival.high[self.linear, None]
        beta = linear.narrowed(offset, columns, bands, interval_product(low, high, *scale.range))
        # A scale blurs a parameter's bounds, so it is dropped in narrow boxes where a bound may hold.
        above, below = (
            interval_product(low, low, *scale.range)[1],
            interval_product(high, high, *scale.range)[0],
        )
        touches = ((beta[0] <= above) & (low != 0)) | ((beta[1] >= below) & (high != 0))
        clear = ~touches | (abs(scale.slopes).sum(axis=0) > 0.5)
        return linear.combined(offset, columns, beta), beta, scale, clear

    def _lines(self, low: Array, high: Array, givens: Array) -> tuple[Array, Array, Array, Interval]:
        """Each residual as offset + slope * value ± bend over its value's band, and its range."""
        if self._outer is None:
            return np.ones(low.shape), np.zeros(low.shape), np.zeros(low.shape), (low, high)
        r = self._outer(low, high, givens, apart=True)
        middle, radius = (0.5 * low + 0.5 * high)[self._source], (0.5 * high - 0.5 * low)[self._source]
        slope = np.where(r.slopes[0] != 0, r.slopes[0] / radius, 0)
        shift = np.where(slope != 0, slope * middle, 0)
        return slope, r.centre - shift, r.error + ROUNDING * (r.size + abs(shift)), (r.low, r.high)

    def _try(self, fits: Array, thetas: Array) -> None:
        """Raise BetterFit if any of these parameter vectors beats its row's best fit."""
        if not len(fits):
            return
        rival, rows = self.rival, self.best.rows[fits]
        thetas = np.fmin(np.fmax(thetas, rival.low), rival.high)
        shares = rival.distances(self.points, rows, thetas) @ self.weights / self.best.values[fits]
        better = np.argsort(shares)[: np.count_nonzero(shares < 1 - GAP / 2)]
        if len(better):
            raise BetterFit(rival, RivalMixture(rows[better], thetas[better], np.ones(len(better))))


def _blame(values: Enclosure, steepness: Array, count: int) -> Array:
    """The blame of the first ``count`` variables over all residuals.

    An error far above 1 counts only by its logarithm: one wild residual must not hide those that could
    rule the box out. A trace of the slopes breaks ties where nothing is curved.
    """
    blame = np.fmin((values.blame[:count] + 1e-9 * abs(values.slopes[:count])) * steepness, 1e100)
    total = blame.sum(axis=0) + 1e-300
    return (blame * (np.log1p(total) / total)).sum(axis=1)
