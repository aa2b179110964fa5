"""The analysis as a record: its plots and its page."""

import hashlib
import json

import numpy as np
import pytest

import tdopt
from tdopt.cli import main
from tests.lab.enzyme import enzyme, measure, plain

PROBLEM = """
factors: {dose: [0.001, 1000]}
units: {dose: mg}
noise: {sd: 4, limit: 3}
models:
  hill:
    parameters: {top: [50, 150], half: [0.001, 1000], n: 1.25}
    responses: {<b>y: top*dose^n/(half^n + dose^n)}
"""


def test_each_measurement_is_drawn_with_the_fits_and_has_its_residual():
    data = measure([5, 1, 1, 2, 0.5])
    analysis = tdopt.analyze(enzyme(), data)
    assert np.array(analysis.plot().axes[0].collections[0].get_offsets())[:, 1] == pytest.approx(data["y"])
    expected = (data["y"] - plain(data["x"], **analysis.fits[1].parameters)) / 0.05
    for kind, x in (("residuals", data["x"]), ("runs", [1, 2, 3, 4, 5])):
        (panel,) = analysis.curves[kind]
        assert (panel["x"], panel["y_label"]) == (list(x), "(measured - fit) / sd")
        assert panel["lines"][1]["y"] == pytest.approx(expected, abs=1e-3)


def test_scattered_settings_of_many_factors_get_a_panel_for_each_factor():
    columns = dict(zip("uvw", np.random.default_rng(0).uniform(0, 1, (3, 30)), strict=True))
    models = {"plane": tdopt.Model("a*u + b*v + c*w", dict.fromkeys("abc", (-9, 9)))}
    problem = tdopt.Problem(dict.fromkeys("uvw", (0, 1)), models, noise=tdopt.Noise(sd=0.1))
    curves = tdopt.analyze(problem, columns | {"y": columns["u"] + 2 * columns["v"] - columns["w"]}).curves
    assert [panel["x_label"] for panel in curves["models"]] == list("uvw")
    for panel in curves["models"]:
        x, y = np.array(panel["data"]).T
        assert len(x) == 30 and y == pytest.approx(np.interp(x, panel["x"], panel["lines"][0]["y"]), abs=1e-3)
    assert curves["agreement"][0]["lines"][0]["y"] == pytest.approx(curves["agreement"][0]["x"], abs=1e-3)


def test_the_page_stands_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    table = "conc;a;b\n0,001;<3;BLQ\n0,01;11;14\n0,1;69;72\n1;98;95\n100;101;99\n"
    (tmp_path / "p.yaml").write_text(PROBLEM)
    (tmp_path / "d.csv").write_bytes(table.encode())
    with pytest.raises(SystemExit) as ending:
        main(
            [
                "analyze",
                "p.yaml",
                "d.csv",
                "--column",
                "dose=conc",
                "--column",
                "<b>y=a,b",
                "--report",
                "r.html",
                "--json",
            ]
        )
    found, page = json.loads(capfd.readouterr().out), (tmp_path / "r.html").read_text(encoding="utf-8")
    assert not ending.value.code and (found["runs"], found["censored"]) == (10, 2)
    assert found["tables"][0]["columns"] == {"dose": ["conc"], "<b>y": ["a", "b"]}
    checksum = hashlib.sha256(table.encode()).hexdigest()[:16]
    for text in ("top*dose^n/", ">1.25<", ">150<", "with the sd 4", checksum, tdopt.__version__, ">&lt;3<"):
        assert text in page
    assert "<b>" not in page and "Not shown" not in page
    file = tdopt.DataFile("d.csv", columns={"dose": "conc", "<b>y": ["a", "b"]})
    analysis = tdopt.analyze(tdopt.load("p.yaml"), file)
    axes = [analysis.plot(kind).axes[0] for kind in ("models", "residuals")]
    assert {(each.get_xscale(), each.get_xlabel()) for each in axes} == {("log", "dose (mg)")}
