"""How runs are described, and what is refused."""

import numpy as np
import pytest

import tdopt
from tdopt import Design, InputError, Levels, Model, Noise, Problem, Range

FILE = """\
factors:
  x: [0, 2]
  t: {t}
models:
  bent:
    time: t
    states: {{A: {{initial: x, rate: -A^2}}}}
  straight: {{parameters: {{k: [0, 1]}}, responses: {{A: x - k*t}}}}
{more}
"""
SAMPLED = "{range: [0, 10], samples: 3}"


def test_a_run_has_a_column_for_each_value_and_a_row_for_each_sample():
    factors = {"pH": Levels(["low", "high"]), "t": Range(0, 9, samples=2), "u": Range(0, 1, switches=[2])}
    problem = Problem(factors, {"only": Model("t*u_1")}, units={"t": "min"})
    space = problem.space
    assert space.names == ("pH", "t_1", "t_2", "u_1", "u_2") and problem.label("t_2") == "t_2 (min)"
    assert problem.per_sample.space.names == ("pH", "t", "u_1", "u_2")
    rows, _ = Design([{"pH": "high", "t_1": 7, "t_2": 3, "u_1": 0.5, "u_2": 0}]).arrays(space)
    assert space.point(rows[0]) == {"pH": "high", "t_1": 3, "t_2": 7, "u_1": 0.5, "u_2": 0}
    assert space.samples(rows).tolist() == [[[1, 3, 0.5, 0], [1, 7, 0.5, 0]]]
    with pytest.raises(InputError, match="pH = 1 is not one of its levels"):
        Design([{"pH": 1, "t_1": 7, "t_2": 3, "u_1": 0.5, "u_2": 0}]).arrays(space)
    with pytest.raises(InputError, match="at least two models to tell apart, not 1"):
        tdopt.solve(problem)


def test_noise_cost_and_constraints_test_for_named_levels():
    problem = Problem(
        {"kit": Levels(["old", "new"]), "x": Levels([1, 2, 3])},
        {"line": Model("x"), "zero": Model("0*x")},
        constraints=['x <= if(kit == "new", 2, 3)'],
        noise=Noise(sd='if(kit == "new", 0.1, 0.5)'),
        cost='if(kit == "new", 4, 1)',
    )
    result = tdopt.solve(problem, proof=False)
    assert result.design.points == ({"kit": "new", "x": 2},) and result.value == pytest.approx(100)


def test_candidates_may_name_their_levels():
    candidates = [{"kit": "old", "x": 1}, {"kit": "new", "x": 2}]
    space = Problem({"t": {"samples": [2, 1]}}, {"only": Model("x*t")}, candidates=candidates).space
    assert [space.point(row) for row in space.candidates] == candidates
    assert np.unique(space.per_sample.candidates[:, 0]).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("t", "more", "line", "message"),
    [
        ("{range: [0, 10], samples: 4, spacing: 4}", "", 3, "cannot fit 4 samples, 4 apart, from 0 to 10"),
        ("{levels: [1, 2, 3], samples: 4}", "", 3, "4 samples at different levels, but has 3"),
        ("{levels: [1, 2, 9], samples: 3, spacing: 2}", "", 3, "cannot fit 3 samples"),
        ("{range: [0, 10], samples: 51}", "", 3, "above the limit of 50"),
        ("{range: [0, 10], samples: 2.5}", "", 3, "whole number"),
        ("{range: [0, 10], spacing: 1}", "", 3, "'spacing' but no 'samples'"),
        ("{range: [0, 10], samples: [1, 2]}", "", 3, "lists its samples, so it takes no 'range'"),
        ("{samples: 3}", "", 3, "needs a 'range' or 'levels'"),
        ("{levels: [1, late]}", "", 3, "mixes names such as 'late' with the level 1"),
        ("{range: [1, 10], step: 1, digits: 2}", "", 3, "both 'step' and 'digits'"),
        (SAMPLED + "\n  u: {range: [0, 1], switches: [4, 2]}", "", 4, "out of order: 2 follows 4"),
        (SAMPLED + "\n  u: {range: [0, 1], switches: [0, 2]}", "", 4, "first value holds from 0"),
        (SAMPLED + "\n  u: {range: [0, 1], switches: [12]}", "", 4, "no run is measured after 10"),
        (SAMPLED + "\n  u: {samples: [1, 2]}", "", 4, "Only one factor can"),
        (SAMPLED + "\n  t_2: [0, 1]", "", 3, "'t_2', which is a factor too"),
        (SAMPLED, "cost: 0", 9, "must be above 0"),
        (SAMPLED, "cost: t_3", 9, "the cost is 0 at"),
        (SAMPLED, "cost: (x - 0.777)^2", 9, "the cost is 0 at x = 0.77"),
        (SAMPLED, "cost: 1 + t", 9, "not a factor of the whole run. Use t_1 to t_3"),
        (SAMPLED, "constraints: [x*t <= 3]", 9, "not a factor of the whole run. Use t_1 to t_3"),
        (SAMPLED, "units: {T: min}", 9, "Did you mean 't'?"),
        (SAMPLED, "noise: {limit: {B: 1}}", 9, "'B', which is not a response"),
        (SAMPLED, "noise: {family: poisson, correlation_time: 1}", 9, "only normal and lognormal"),
        ("[0, 10]", "noise: {correlation_time: 1}", 9, "no factor has samples"),
        ("{samples: [1, 1]}", "noise: {correlation_time: 1}", 3, "repeats a sample"),
    ],
)
def test_bad_input_is_refused_with_its_line(tmp_path, t, more, line, message):
    path = tmp_path / "runs.yaml"
    path.write_text(FILE.format(t=t, more=more))
    with pytest.raises(InputError) as caught:
        tdopt.solve(tdopt.load(path))
    assert message in caught.value.message and caught.value.place == f"{path}:{line}"
