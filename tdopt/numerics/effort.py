"""How much work a model gets: every such decision of the search, in one place.

Each rests on a *cost* in microseconds, which evaluators estimate from a model's size. No clock is read, so
a busy machine does the same work as an idle one and finds the same design.
"""

from dataclasses import dataclass

#: Above this cost of one row, the model takes longer than the Python around it. Its answers are then worth
#: remembering, and its batches worth sharing out.
COSTLY_ROW = 5.0
#: Above this cost of the distance at one point, extra evaluations no longer come free with a batch.
COSTLY_POINT = 100.0
#: A batch of this cost is worth a worker's round trip, and a look at the deadline.
LONG_BATCH = 10_000.0

#: Below this cost a model is a short formula.
_FORMULA = 0.5
#: What NumPy adds to a model's own cost at one point: in screening a trial, and in one step of a descent.
_SCREENING_OVERHEAD, _STEP_OVERHEAD = 0.02, 0.1
#: The steps of a typical descent from a cold start.
_STEPS = 30


@dataclass(frozen=True)
class FitSize:
    """The least-squares problems of one model: ``rows`` of them, at ``points`` that each have ``cost``."""

    cost: float
    points: int
    rows: int
    parameters: int
    nonlinear: int

    @property
    def trial(self) -> float:
        """The cost of screening one parameter vector for all rows."""
        return self.points * (self.cost + _SCREENING_OVERHEAD * self.rows)

    @property
    def start(self) -> float:
        """The cost of one descent in every row. A slope costs about half as much as a value."""
        return _STEPS * self.points * self.rows * (self.cost + _STEP_OVERHEAD) * (1 + self.parameters / 2)


def quick_look(size: FitSize, misled: bool) -> tuple[int, int]:
    """The trials to screen and the starts to keep for a look at other basins between two steps.

    It gets a few milliseconds, and eight times that once a check has shown that it missed a fit.
    """
    more, fewest = 8 if misled else 1, 1 + misled if size.rows > 1 else 2 + 4 * misled
    trials = _within(more * 2_000 / size.trial, 16 + 4 * size.nonlinear, more * 128)
    return trials, _within(more * 5_000 / size.start, fewest, more * 4)


def global_round(size: FitSize, contenders: int) -> tuple[int, int]:
    """The trials to screen and the starts to keep in one round of the global search.

    Both grow with the nonlinear parameters, up to three, as far as about 0.2 s allows. That time is granted
    again for each of the basins that are known to contend for the best, up to eight, and in a short formula
    for each further parameter. A single problem never gets fewer than a handful of starts for each
    parameter. The rows of a prior share what they find.
    """
    most_trials, most_starts = ((384, 16), (1024, 48), (2048, 96))[min(max(size.nonlinear, 1), 3) - 1]
    fewest_starts, times = 3 if size.rows > 1 else 2 + 3 * size.nonlinear, min(max(contenders, 1), 8)
    times *= max(size.nonlinear - 2, 1) if size.cost < _FORMULA else 1
    return (
        _within(times * 30_000 / size.trial, 48 * max(size.nonlinear, 1), most_trials),
        _within(times * 150_000 / size.start, fewest_starts, most_starts),
    )


def most_basins(size: FitSize) -> int:
    """How many basins along a frequency the global search will visit one by one.

    With more than the upper limit, the distance also ripples faster than a scan of the points can follow.
    """
    return _within(30_000_000 / size.start, 40, 1_500)


def line_points(cost: float, lines: int) -> int:
    """The points on each of the lines that the last check scans, in about 20 ms for all."""
    return _within(20_000 / (cost * lines), 24, 400)


def starting_points(cost: float, unknowns: int) -> int:
    """The points of a first design that is to hold more than the optimum needs."""
    return unknowns * (4 if cost < COSTLY_POINT else 2)


def _within(wanted: float, least: int, most: int) -> int:
    return int(min(max(wanted, least), most))


def scanned_points(cost: float, factors: int, thorough: bool) -> int:
    """The points of a scan for peaks: some dozens to some thousands for each factor."""
    microseconds, least, most = (20_000, 256, 4_000) if thorough else (3_000, 64, 600)
    return _within(microseconds / cost, least * factors, most * factors)


def scanned_settings(cost: float, factors: int, thorough: bool) -> int:
    """The settings of a scan that looks at a whole grid of times for each, at ``cost`` a setting."""
    microseconds, least, most = (60_000, 64, 200) if thorough else (6_000, 16, 48)
    return _within(microseconds / cost, least * factors, most * factors)


def grid_steps(cost_of_a_time: float, thorough: bool) -> int:
    """The even steps in a grid of sampling times, where one more time costs so much at one setting."""
    microseconds, least, most = (2_000, 120, 400) if thorough else (500, 32, 100)
    return _within(microseconds / cost_of_a_time, least, most)
