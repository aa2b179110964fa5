import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import tdopt
from tests.lab.enzyme import BOUNDS, enzyme, measure, optimum


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            if name in ("src", "href"):
                svg = base64.b64decode(re.fullmatch(r"data:image/svg\+xml;base64,(.*)", value)[1])
                self.images.append("".join(ElementTree.fromstring(svg).itertext()))

    def handle_data(self, data):
        self.text += data


def report(tmp_path, saved):
    (tmp_path / "result.json").write_text(json.dumps(saved))
    tdopt.write_report(tmp_path / "result.json", tmp_path / "report.html")
    return Page((tmp_path / "report.html").read_text("utf-8"))


def test_a_saved_result_alone_gives_the_whole_page(tmp_path):
    page = report(tmp_path, optimum().to_dict())
    assert len(page.images) == 4
    for text in ("0.3906", "Not proved", "V = 1.857", *(use.name for use in optimum().solvers.values())):
        assert text in page.text


def test_names_stay_text(tmp_path):
    first, second, response = "<script>alert(1)</script>", r"_$\frac{$ 酵素", "</svg>\x1b[2J"
    models = {
        first: tdopt.Model({response: "x/(1 + x) + 0.1*x"}),
        second: tdopt.Model({response: "V*x/(K + x)"}, BOUNDS),
    }
    problem = tdopt.Problem({"x": (0, 5)}, models, name="</title><img src=x>")
    result = tdopt.solve(problem, proof=False)
    analysis = tdopt.analyze(problem, {"x": [1, 2, 2, 5], response: [0.6, 0.8, 0.9, 1.3]})
    for html in (result._repr_html_(), analysis._repr_html_()):
        page = Page(html)
        assert "script" not in page.tags
        assert "html" not in page.tags
        assert first in page.text
        assert "</title><img src=x>" in page.text
        assert all(name in page.images[0] for name in (first, second, r"</svg>\x1b[2J"))


@pytest.mark.parametrize(
    "panels",
    ["text", [], [{"x": [1, 2], "lines": [{"y": [1]}]}], [{"x": [1], "y": [None], "z": [1], "grid": True}]],
)
def test_a_damaged_plot_costs_only_itself(tmp_path, panels):
    saved = optimum().to_dict() | {"history": []}
    saved["curves"] = {"derivative": panels}
    page = report(tmp_path, saved)
    assert "Not shown: the plot 'derivative' cannot be drawn. At curves.derivative" in page.text
    assert "0.3906" in page.text


def test_only_the_documented_keys_are_needed(tmp_path):
    keys = "format status method value upper_bound efficiency proof design fits solvers iterations seconds"
    page = report(tmp_path, {key: optimum().to_dict()[key] for key in keys.split()})
    assert page.images == []
    assert "0.3906" in page.text


def test_plans_and_evaluations_show_as_html():
    plan = tdopt.plan(enzyme(), 23, optimum=optimum())
    assert "Power 0.910" in Page(plan._repr_html_()).text
    assert "19.10% efficient" in Page(tdopt.evaluate(enzyme(), {"x": [1, 2, 3, 4]})._repr_html_()).text


def test_a_report_overwrites_neither_its_result_nor_a_table(tmp_path):
    optimum().save(tmp_path / "result.json")
    with pytest.raises(tdopt.InputError, match="would overwrite the input"):
        tdopt.write_report(tmp_path / "result.json", tmp_path / "result.json")
    with pytest.raises(tdopt.InputError, match="not a table"):
        tdopt.write_report(tdopt.analyze(enzyme(), measure([1, 2])), tmp_path / "runs.csv")
