import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import tdopt
from tdopt.results.findings import Step

SAVED = Path(__file__).parent.parent / "fixtures" / "result-format-1.json"


def test_a_file_in_format_1_still_loads_and_displays():
    result = tdopt.load_result(SAVED)
    assert result.converged and result.value == pytest.approx(1.185445e-3, rel=1e-6)
    assert result.proof.efficiency > 0.9999 and result.solvers["weights"].name == "highs"
    assert "0.3906" in str(result) and "<table" in result._repr_html_()
    assert result.plot().axes and result.plot("derivative").axes


@pytest.mark.parametrize("name", ["maximin_two_rivals", "sigmoid_bayesian", "reaction"])
def test_a_result_loads_exactly_as_it_was_saved(name, tmp_path, pytestconfig):
    result = tdopt.solve(
        tdopt.load(pytestconfig.rootpath / "models" / f"{name}.yaml"), proof=False, tolerance=1e-2
    )
    result.save(tmp_path / "result.json")
    assert tdopt.load_result(tmp_path / "result.json") == result


def test_an_infinite_bound_and_numpy_numbers_become_strict_json(tmp_path):
    steps = (Step(np.int64(1), np.float32(0.5), 0.1, math.inf),)
    result = replace(tdopt.load_result(SAVED), upper_bound=math.inf, history=steps)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["upper_bound"] is None
    result.save(tmp_path / "result.json")
    assert tdopt.load_result(tmp_path / "result.json") == result


def test_saving_spares_the_problems_file(tmp_path, pytestconfig):
    path = shutil.copy(pytestconfig.rootpath / "models" / "cubic_line.yaml", tmp_path)
    with pytest.raises(tdopt.InputError, match="would overwrite the input"):
        tdopt.solve(tdopt.load(path), proof=False).save(path)


def changed(folder, **entries):
    (folder / "r.json").write_text(json.dumps(json.loads(SAVED.read_text()) | entries))
    return folder / "r.json"


def test_keys_added_by_a_later_version_are_ignored(tmp_path):
    assert tdopt.load_result(changed(tmp_path, novelty=1)) == tdopt.load_result(SAVED)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ({"format": 2}, "format 2, and this tdopt reads format 1. Upgrade"),
        ({"format": "1"}, "whole number"),
        ({"value": "high"}, "'value' must be"),
        ({"value": "nan"}, "finite numbers only"),
        ({"value": math.nan}, "finite numbers only"),
        ({"status": "fine"}, "'status' must be"),
        ({"design": []}, "the design"),
        ({"design": [{"point": {"x": 1}}]}, "entry 1 of 'design' lacks the key 'weight'"),
        ({"design": [{"point": {"x": 1}, "weight": -1}]}, "negative weight"),
        ({"proof": {"lower_bound": 1}}, "'proof' lacks the key"),
    ],
)
def test_a_damaged_result_is_refused_with_the_cause(tmp_path, entries, cause):
    with pytest.raises(tdopt.InputError, match=rf"r\.json: .*{cause}"):
        tdopt.load_result(changed(tmp_path, **entries))


@pytest.mark.parametrize(
    "text", ["", "factors: {}", "[]", '{"format": 1, "rows": []}', "[" * 100_000], ids=len
)
def test_another_kind_of_file_is_refused(tmp_path, text):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(tdopt.InputError, match="not a saved result"):
        tdopt.load_result(tmp_path / "r.json")
