"""The claim that no parameters fit a design better than the best ones found, as a search over boxes."""

import numpy as np

from tdopt.checks import describe
from tdopt.criteria.fits import LocalFits, RivalMixture
from tdopt.criteria.rival import Rival
from tdopt.numerics.arrays import Array, thinned
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals.boxes import Boxes, Splitter
from tdopt.proofs.intervals.branching import GAP, TRIALS, USEFUL, Remainder
from tdopt.proofs.intervals.curves import ROUNDING, Interval, Line, outward
from tdopt.proofs.intervals.squares import Squares, least_sum
from tdopt.proofs.outcomes import BetterFit, Unproved
from tdopt.proofs.rival_values import Enclosed, RivalValues

#: Boxes are narrowed to where the sum is at most 1. The best fit's is scaled to just below, so it is kept.
_LEEWAY = 1 + GAP / 2
#: Beyond this, one error is as bad as another.
_WILD = 1e10
#: A trace of the slopes is blamed too, so that a box in which nothing is curved can still be split.
_TRACE = 1e-9


class FitBound:
    """The fits ``best`` of one rival to a design, each for one row of the rival.

    A box holds a range for each nonlinear parameter, and then a band for each of the rival's values. Its tags
    are the index of its fit, and for each linear parameter whether it is pinned to one of its bounds.
    """

    def __init__(
        self, formulas: Formulas, rival: Rival, points: Array, weights: Array, best: LocalFits
    ) -> None:
        self.rival, self.points, self.weights, self.best = rival, points, weights, best
        targets, scales = rival.targets(points)[best.rows], (best.values * _LEEWAY) ** -0.5
        self._model = model = RivalValues(formulas, rival, points, weights, targets, scales)
        self.linear, self.nodes, fits = model.linear, model.nodes, len(best.rows)
        self._names = np.array(rival.evaluator.free)[~self.linear].tolist()

        low, high = (
            np.vstack([np.repeat(end[~self.linear, None], fits, axis=1), band])
            for end, band in zip((rival.low, rival.high), model.first_bands(), strict=True)
        )
        tags = np.vstack([np.arange(fits), np.zeros((self.linear.sum(), fits), dtype=int)])
        self.start = Boxes(low, high, np.zeros(fits), tags)
        logarithmic = np.r_[model.tape.logarithmic, np.zeros(model.count, dtype=bool)]
        largest = np.r_[np.maximum(abs(rival.low), abs(rival.high))[~self.linear], np.zeros(model.count)]
        self.splitter = Splitter(largest, logarithmic, model.tape.jumps)
        self._check_at_best_fits()

    def enclose(self, boxes: Boxes) -> tuple[Boxes, Array]:
        """The boxes bounded and narrowed, and the blame. Raises BetterFit if it comes across one."""
        bounded, blame, (fits, thetas) = self._bounded(boxes)
        self._try(fits, thetas)
        return bounded, blame

    def _bounded(self, boxes: Boxes) -> tuple[Boxes, Array, tuple[Array, Array]]:
        """The same, and the most promising parameter vectors with the indices of their fits."""
        model, p, fits = self._model, len(self._names), boxes.tags[0]
        box, bands = (boxes.low[:p], boxes.high[:p]), (boxes.low[p:], boxes.high[p:])
        found = model.enclose(box, bands, fits, boxes.tags[1:] > 0)
        bands = np.fmax(bands[0], found.values.low), np.fmin(bands[1], found.values.high)
        line, values = model.lines(bands, fits), found.values[model.source]
        error = abs(line.slope) * (values.error + ROUNDING * values.size) + line.error
        centre, slopes = line.offset + line.slope * values.centre, line.slope * values.slopes
        squares = least_sum(centre, slopes, error, line.low, line.high)

        least, most = squares.steps
        narrower = model.tape.narrowed(*box, least[:p], most[:p]), self._narrowed_bands(bands, line, squares)
        low, high = (np.vstack(ends) for ends in zip(*narrower, strict=True))
        empty = found.empty | (low > high).any(axis=0) | (least > most).any(axis=0)
        bound = np.where(empty, np.inf, np.fmax(boxes.bound, squares.bound * _LEEWAY))

        promise = np.where(bound < 1 - GAP, np.fmin(squares.promise, _WILD), np.inf)
        some = np.argsort(promise)[: min(TRIALS, np.count_nonzero(promise < np.inf))]
        trials = fits[some], model.parameters(box, found, squares.best).T[some]

        pinned = (found.at_bounds[0] & (squares.best[p:] < -0.999)) | (
            found.at_bounds[1] & (squares.best[p:] > 0.999)
        )
        return (
            Boxes(low, high, bound, np.vstack([fits, pinned])),
            self._blame(found, line, bands, pinned),
            trials,
        )

    def shares(self, rest: Remainder) -> Array:
        """For each fit, the share of its value that is proved."""
        shares = np.full(len(self.best.rows), 1 - GAP)
        np.minimum.at(shares, rest.boxes.tags[0], rest.boxes.bound)
        return shares

    def open_ranges(self, rest: Remainder, fit: int) -> Interval:
        """The parameters' ranges that hold the best fit and all that is still open for it."""
        boxes, theta = rest.boxes.take(rest.boxes.tags[0] == fit), self.best.thetas[fit, ~self.linear]
        low, high = self.rival.low.copy(), self.rival.high.copy()
        low[~self.linear] = np.c_[boxes.low[: len(theta)], theta].min(axis=1)
        high[~self.linear] = np.c_[boxes.high[: len(theta)], theta].max(axis=1)
        return low, high

    def obstacle(self, rest: Remainder) -> str:
        """Why boxes that cannot be split are still open."""
        place = describe(dict(zip(self._names, rest.stuck.high[:, rest.stuck.bound.argmin()], strict=False)))
        near = f" near {place}" if place else ""
        return f"The fit of model '{self.rival.name}' cannot be bounded{near}: it is lost in rounding or 0/0."

    def advice(self, rest: Remainder) -> str:
        """Which bounds to narrow: those of a parameter that is ten times off its best value in most boxes."""
        boxes, p = rest.boxes.take(rest.boxes.bound < USEFUL), len(self._names)
        best = abs(self.best.thetas[boxes.tags[0]][:, ~self.linear].T)
        sizes = np.sort(abs(np.array([boxes.low[:p], boxes.high[:p]])), axis=0)
        far = ((sizes[0] > 10 * best) | (10 * sizes[1] < best)).mean(axis=1)
        if far.max(initial=0) <= 0.5:
            return ""
        return f"Narrower bounds on '{self._names[far.argmax()]}' of model '{self.rival.name}' would help."

    def _check_at_best_fits(self) -> None:
        """The enclosures must hold the values that the search has computed by other means."""
        some = thinned(np.arange(len(self.start)), TRIALS)
        if (self._bounds_at(some, self.best.thetas[some]) > _LEEWAY).any():
            raise Unproved(f"The best fit of model '{self.rival.name}' owes its value to rounding errors.")

    def _bounds_at(self, fits: Array, thetas: Array) -> Array:
        """The bounds on single parameter vectors, with their linear parameters solved out."""
        boxes, p = self.start.take(fits), len(self._names)
        boxes.low[:p] = boxes.high[:p] = thetas[:, ~self.linear].T
        return self._bounded(boxes)[0].bound

    def _narrowed_bands(self, bands: Interval, line: Line, squares: Squares) -> Interval:
        """The bands narrowed to the residuals' new ranges, by the lines that lead from one to the other."""
        least, most = squares.residuals
        ends = np.array([least - line.offset - line.error, most - line.offset + line.error])
        start, end = outward(*np.sort(ends / np.where(line.slope != 0, line.slope, np.nan), axis=0))
        if not self._model.curved:
            return np.fmax(bands[0], start), np.fmin(bands[1], end)
        low, high = bands[0].copy(), bands[1].copy()
        for residual, value in enumerate(self._model.source):
            low[value], high[value] = (
                np.fmax(low[value], start[residual]),
                np.fmin(high[value], end[residual]),
            )
        return low, high

    def _try(self, fits: Array, thetas: Array) -> None:
        """Raise BetterFit if any of these parameter vectors beats its row's best fit."""
        if not len(fits):
            return
        rival, rows = self.rival, self.best.rows[fits]
        thetas = np.fmin(np.fmax(thetas, rival.low), rival.high)
        shares = rival.distances(self.points, rows, thetas) @ self.weights / self.best.values[fits]
        better = np.argsort(shares)[: np.count_nonzero(shares < 1 - GAP / 2)]
        if len(better):  # A fit that comes of rounding alone, as near 0/0, refutes nothing.
            better = better[self._bounds_at(fits[better], thetas[better]) < 1 - GAP / 2]
        if len(better):
            raise BetterFit(rival, RivalMixture(rows[better], thetas[better], np.ones(len(better))))

    def _blame(self, found: Enclosed, line: Line, bands: Interval, pinned: Array) -> Array:
        """The blame of the nonlinear parameters and of the bands, summed over the residuals.

        An error far above 1 counts only by its logarithm: one wild residual must not hide those that could
        rule the box out.
        """
        p, source = len(self._names), self._model.source
        values, width = found.values[source], (bands[1] - bands[0])[source]
        steepness = np.where(line.slope != 0, abs(line.slope), 1 / (1e-300 + np.fmin(width, 1e300)))
        errors = np.log1p(np.fmin(values.error * steepness, _WILD)) * values.blame[:p]
        trace = _TRACE * np.fmin(abs(values.slopes[:p]) * steepness, 1)
        # What scales a pinned parameter blurs its bound.
        blurs = 0.1 * np.fmin(pinned * abs(found.scale.slopes), 1)
        by_band = np.zeros(bands[0].shape)
        for residual, value in enumerate(source if self._model.curved else ()):
            by_band[value] += np.fmin(line.error[residual], 1) * np.isfinite(width[residual])
        return np.vstack([(errors + trace).sum(axis=1) + blurs.sum(axis=1), by_band])
