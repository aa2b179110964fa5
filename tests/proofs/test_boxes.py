"""Bounding and splitting never lose a point that beats the claim."""

import numpy as np
import pytest

from tdopt.criteria.discrimination import Criterion
from tdopt.criteria.fits import LocalFits, Mixture, RivalMixture
from tdopt.problem.noise import Noise
from tdopt.proofs.fit_bound import FitBound
from tdopt.proofs.formulas import Formulas
from tdopt.proofs.intervals.boxes import Boxes
from tdopt.proofs.intervals.branching import GAP
from tdopt.proofs.peak_bound import PeakBound
from tests.methods.problems import pair

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

X = {"x": (0, 8)}
SCALE, SIGNED, EXPONENT = (0, 1e6), (-1e4, 1e4), (0, 10)
TRUTH = "0.1 + 0.7*x^2/(3 + x^2)"
RIVALS = {
    "a + V*x^h/(K^h + x^h)": {"a": SIGNED, "V": SCALE, "K": SCALE, "h": EXPONENT},
    "b + (a - b)*(1 + (K*x)^2)^(h - 2)": {"a": SCALE, "b": (0.05, 100), "K": SCALE, "h": EXPONENT},
    "0.1 + V*K/(K - k)*(exp(-k*x) - exp(-K*x))": {"V": (0.2, 0.9), "K": SCALE, "k": SCALE},
    "a + V*exp(-((x - c)/K)^2) + b*x": {"a": SIGNED, "V": SIGNED, "b": (0, 0.1), "c": SIGNED, "K": SCALE},
    "a + V*min(x, K) + if(x > 4*K, b, 0)": {"a": SIGNED, "V": SCALE, "b": SIGNED, "K": SCALE},
    "V*(0.1 + x)^h/(1 + K*x)*(1 - exp(-k*(1 + x)))": {"V": SCALE, "K": SCALE, "k": SCALE, "h": EXPONENT},
    "(a + V*(x - c))^h": {"a": SCALE, "V": SCALE, "c": SIGNED, "h": EXPONENT},
}
NOISES = [
    {},
    {"noise": Noise(sd="0.01 + 0.1*mean")},
    {"criterion": "KL", "noise": Noise(sd="0.3*abs(mean)")},
    {"criterion": "KL", "noise": Noise("lognormal")},
    {"criterion": "KL", "noise": Noise("poisson")},
    {"criterion": "KL", "noise": Noise("bernoulli")},
]


class Fits(FitBound):
    def _try(self, *_):
        """The claims here are false on purpose."""


class Peaks(PeakBound):
    def _try(self, *_):
        """The claims here are false on purpose."""


def follow(claim, boxes, points, rng, steps):
    """Bound and split each box again and again, always keeping the half that holds its point."""
    count = len(points)
    for _ in range(steps):
        boxes, blame = claim.enclose(boxes)
        assert (boxes.bound < 1 - GAP).all(), points[:, boxes.bound >= 1 - GAP]
        assert ((boxes.low[:count] <= points) & (points <= boxes.high[:count])).all()
        blame = (blame * rng.random(blame.shape) + 1e-300) * claim.splitter.divisible(boxes)
        halves = claim.splitter.halves(boxes, blame[:count].argmax(axis=0))
        twice = np.tile(points, 2)
        holds = ((halves.low[:count] <= twice) & (twice <= halves.high[:count])).all(axis=0).reshape(2, -1)
        assert holds.any(axis=0).all()
        boxes = halves.take(np.arange(len(boxes)) + len(boxes) * holds.argmax(axis=0))
    return boxes


# Each rival meets plain squares and two other kinds of noise, which between them cover all kinds.
@pytest.mark.parametrize(
    ("formula", "noise"),
    [(f, noise) for k, f in enumerate(RIVALS) for noise in (0, 1 + k % 5, 1 + (k + 3) % 5)],
)
def test_parameters_that_beat_the_claim_stay_in_an_open_box(formula, noise):
    criterion = Criterion(pair(X, TRUTH, formula, RIVALS[formula], **NOISES[noise]))
    (rival,), rng = criterion.rivals, np.random.default_rng(noise)
    points, weights = np.array([[0], [0.4], [1.5], [3], [8]]), np.array([0.3, 1e-3, 0.2, 0.2, 0.299])
    thetas = 10 ** rng.uniform(-2, 1, (4000, len(rival.low))) * rng.choice(
        [-1, 1, 1, 1], (4000, len(rival.low))
    )
    thetas = thetas.clip(rival.low, rival.high)
    values = rival.distances(points, np.zeros(len(thetas), dtype=int), thetas) @ weights
    chosen = np.argsort(values)[:120:3]
    # Each of these is claimed to be a little worse than it is, as a fit of its own.
    claimed = LocalFits(np.zeros(len(chosen), dtype=int), thetas[chosen], values[chosen] * (1 + 3 * GAP))
    claim = Fits(Formulas(criterion.problem), rival, points, weights, claimed)
    follow(claim, claim.start, claimed.thetas[:, ~claim.linear].T, rng, steps=20)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"constraints": ["x + 2*z <= 7", "x*z >= 0.5"]},
        {"constraints": ["x + z == 5"], "cost": "1 + x^2"},
        {"criterion": "KL", "noise": Noise("poisson")},
    ],
)
@pytest.mark.parametrize("z", [(0, 4), {"levels": [0, 0.5, 1, 3, 4]}])
def test_the_point_that_beats_the_upper_bound_stays_in_an_open_box(keys, z):
    problem = pair(
        X | {"z": z}, "3*x/(1 + x + z) + 0.2*abs(sin(x))", "V*x^0.7*exp(-z/4)", {"V": SCALE}, **keys
    )
    criterion, rng = Criterion(problem), np.random.default_rng(0)
    mixture = Mixture(
        (RivalMixture(np.zeros(2, int), np.array([[0.8], [1.1]]), np.array([0.3, 0.7])),), np.ones(1)
    )
    sample = criterion.region.sample(60)
    heights = criterion.sensitivity(sample, mixture)
    height = np.quantile(heights, 0.8)
    claim, points = (
        Peaks(Formulas(problem), criterion, mixture, height, sample[:0]),
        sample[heights > 1.001 * height].T,
    )
    start = Boxes(*(np.repeat(part, points.shape[1], axis=-1) for part in vars(claim.start).values()))
    follow(claim, start, points, rng, steps=16)
