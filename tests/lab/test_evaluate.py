import dataclasses
import json

import numpy as np
import pandas
import pytest

import tdopt
from tests.lab.enzyme import enzyme, modified, optimum


@pytest.mark.parametrize(
    ("x", "value", "efficiency"),
    [([1, 2, 3, 4], 2.263862e-4, 0.190971), ([0.5, 1, 2, 3, 4, 5], 7.079980e-4, 0.597242)],
)
def test_known_designs(x, value, efficiency):
    evaluation = tdopt.evaluate(enzyme(sd=None), {"x": x})
    assert evaluation.value == pytest.approx(value, rel=1e-6)
    assert evaluation.efficiency == pytest.approx(efficiency, abs=1e-6)
    assert json.loads(json.dumps(evaluation.to_dict()))["value"] == evaluation.value
    with pytest.raises(dataclasses.FrozenInstanceError):
        evaluation.value = 0


def test_every_form_of_a_design_gives_the_same(tmp_path):
    (tmp_path / "counts.csv").write_text("X;Count\n0,5;2\n2;1\n5;1\n")
    forms = [
        tmp_path / "counts.csv",
        {"x": [0.5, 2, 5, 0.5]},
        pandas.DataFrame({"x": [0.5, 2, 5, 1], "weight": [0.5, 0.25, 0.25, 0]}),
        [{"x": 0.5, "count": 2}, {"x": 2, "count": 1}, {"x": 5, "count": 1}],
        tdopt.Design({"x": [5, 2, 0.5]}, [1, 1, 2]),
    ]
    first, *others = (tdopt.evaluate(enzyme(), form, optimum=optimum()) for form in forms)
    assert all(other.design == first.design for other in others)


def test_the_weakest_point_is_where_the_fitted_rival_strays_most():
    from scipy.optimize import curve_fit

    x, grid = np.array([1.0, 2, 3, 4]), np.linspace(0.001, 5, 50_000)
    (V, K), _ = curve_fit(lambda x, V, K: V * x / (K + x), x, modified(x))
    distances = ((modified(grid) - V * grid / (K + grid)) / 0.05) ** 2
    evaluation = tdopt.evaluate(enzyme(), {"x": x}, optimum=optimum())
    assert evaluation.weakest.point["x"] == pytest.approx(grid[distances.argmax()], abs=1e-3)
    assert evaluation.weakest.distance == pytest.approx(distances.max(), rel=1e-4)
    assert "Weakest at x = 5," in str(evaluation)


def test_too_few_points_separate_nothing():
    evaluation = tdopt.evaluate(enzyme(), {"x": [1, 4]}, optimum=optimum())
    assert evaluation.efficiency == 0
    assert "cannot separate 'plain' from 'modified'" in evaluation.warnings[0]


def test_an_unconverged_optimum_gives_a_lower_bound():
    rough = tdopt.solve(enzyme(), method="vdm", max_iterations=5, proof=False)
    evaluation = tdopt.evaluate(enzyme(), {"x": [1, 2, 3, 4]}, optimum=rough)
    assert 0 < evaluation.efficiency < 0.190971
    assert "lower bound" in evaluation.warnings[0]


@pytest.mark.parametrize(
    ("problem", "design", "message"),
    [
        (enzyme(), {"x": [1, 6]}, r"row 2: x = 6 is outside"),
        (enzyme(), {"X": [1]}, "Did you mean 'x'"),
        (enzyme(constraints=["x <= 3"]), {"x": [1, 4]}, "x = 4 breaks the constraints x <= 3"),
        (enzyme(sd=0.1), {"x": [1]}, "'optimum' is not this problem's"),
        ("enzyme.yaml", {"x": [1]}, "tdopt.load"),
    ],
)
def test_refusals(problem, design, message):
    with pytest.raises(tdopt.InputError, match=message):
        tdopt.evaluate(problem, design, optimum=optimum())


@pytest.mark.parametrize(("header", "is_doubtful"), [("runs", True), ("N", True), ("run", False)])
def test_counts_under_another_header_are_not_dropped_in_silence(tmp_path, header, is_doubtful):
    (tmp_path / "own.csv").write_text(f"x,{header},y\n0.4,9,0.3\n2.6,9,1\n5,5,1.3\n")
    evaluation = tdopt.evaluate(enzyme(), tmp_path / "own.csv", optimum=optimum())
    for outcome in (evaluation, tdopt.analyze(enzyme(), tmp_path / "own.csv")):
        assert (f"the column '{header}' is not used" in " ".join(outcome.warnings)) == is_doubtful


def test_a_saved_result_is_not_taken_for_a_table(tmp_path):
    optimum().save(tmp_path / "result.json")
    with pytest.raises(tdopt.InputError, match="this is JSON, not a table"):
        tdopt.evaluate(enzyme(), tmp_path / "result.json")


def test_a_plan_is_judged_alike_as_it_is_and_as_its_sheet_in_memory(tmp_path):
    plan = tdopt.plan(enzyme(), 7, optimum=optimum())
    plan.write_sheet(tmp_path / "runs.csv")
    frame = pandas.read_csv(tmp_path / "runs.csv")
    for design in (plan, frame, frame.to_dict("records")):
        assert tdopt.evaluate(enzyme(), design, optimum=optimum()).value == pytest.approx(plan.value)
    assert tdopt.evaluate(enzyme(), optimum(), optimum=optimum()).efficiency == pytest.approx(1)
