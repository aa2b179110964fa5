import datetime

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from tdopt import limits
from tdopt.errors import InputError
from tdopt.files.tables.columns import read_candidates, read_design, read_prior
from tdopt.files.tables.table import read_table
from tdopt.problem.design import Design
from tdopt.problem.models.algebraic import Model
from tdopt.problem.problem import Problem

CLEAN = {"x": [0.5, 1200], "y": [-1.125, 3]}
PROBLEM = Problem({"x": (0, 5)}, {"a": Model("x^2"), "b": Model("c*x", {"c": (0, 9)})})


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(content):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return "t.csv"

    return save


def workbook(folder, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def plain(table):
    return {name: column.tolist() for name, column in table.columns.items()}


@pytest.mark.parametrize(
    "content",
    [
        "x,y\n0.5,-1.125\n1200,3",
        "x;y\r\n0,5;-1,125\r\n1200;3\r\n",
        "sep=;\nx;y\n0.5;-1.125\n1.2E+03;3\n",
        "x;y\n0,5;−1,125\n1.200,0;3\n",
        "x;y\n0,5;-1,125\n1\u00a0200;3\n",
        'x,y\n"0,5","-1,125"\n1200,3\n',
        'x,y\n0.5,-1.125\n"1,200.0",3\n',
        "x\ty\n0.5\t-1.125\n1200\t3\n".encode("utf-16"),
        "x y\n  0.5   -1.125\n 1200 3\n",
        "# x,y\n0.5,-1.125\n# a remark, with a comma\n1200,3\n",
        "\ufeff Y , X \n-1.125 , 0.5\n3 , 1200\n",
        '"x" , "y"\n"0.5" , "-1.125"\n"1200" , "3"\n',
        "Study of x, 2024\n\nx,y\n\n0.5,-1.125\n,\n1200,3\n\n",
        ',x,y,note\n#1,0.5,-1.125,"a, b\nc"\n#2,1200,3,café\n,,,the end\n'.encode("cp1252"),
        "x,y,,\n0.5,-1.125,,\n1200,3,,\n",
    ],
)
def test_saved_forms_read_alike(save, content):
    assert plain(read_table(save(content), ["x", "y"])) == CLEAN


def test_lines_blanks_and_ignored_columns(save):
    table = read_table(save('title\nx,note,y\n1,"a\nb",NA\n\n2,c,\n3,d,4\n'), ["x"], ["y", "z"], blanks=["y"])
    assert (table.lines, table.ignored) == ((3, 6, 7), ("note",))
    np.testing.assert_array_equal(table.columns["y"], [np.nan, np.nan, 4])


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("K,k\n1,2\n", {"k": [2], "K": [1]}),
        ("'=a,'-b\n1,2\n", {"=a": [1], "-b": [2]}),
        ("θ;x\n1;2\n".encode("cp1253"), {"θ": [1], "x": [2]}),
        ("x\n0,5\n1,125\n", {"x": [0.5, 1.125]}),
        ("x\n1.125\n", {"x": [1.125]}),
    ],
)
def test_headers_and_lone_columns(save, content, columns):
    assert plain(read_table(save(content), list(columns))) == columns


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("x;y\n1;2\n1,234;5\n", 3, "'1,234', which is ambiguous"),
        ("x;y\n0,5;1.200\n", 2, "Write 1,2000 or 1200."),
        ('x,y\n0.5,"1,200"\n', 2, "decimals or thousands"),
        ("x,y\n0,5,1,5\n", 2, "4 cells, but the header has 2. If it has decimal commas"),
        ("x,y,note\n0,5,3,\n", 2, "decimal commas"),
        ("x,y,\n0,5,3\n", 2, "decimal commas"),
        ("x y\n1 2\n3\n", 3, "Write NA in an empty one"),
        ("x,y\n1,2\n3,\n", 3, "column 'y' is empty"),
        ("x,y\n#N/A,2\n", 2, "column 'x' holds '#N/A' in this row"),
        ("x,y\n#DIV/0!,2\n", 2, "not a number"),
        ("x,y\n1,2 mg\n", 2, "Leave out the unit"),
        ("x,y\n1,5%\n", 2, "without '%'"),
        ("x,y\n1,<0.1\n", 2, "A limit cannot stand for a value"),
        ("x;y\n1;01.05.2024\n", 2, "looks like a date"),
        ("x,y\n1,1_0\n", 2, "not a number"),
        ("x,y\n1,1e999\n", 2, "too large"),
        ('x,y,note\n1,2,"open\n3,4,b\n', 2, "a quote is not closed"),
        ("x,y,x\n1,2,3\n", 1, "columns 1 and 3 are both headed 'x'"),
        ("x,y (sd)\n1,2\n", 1, "no column 'y'. Is 'y (sd)' meant to be it?"),
        ("a,b\n1,2\n", 1, "no column 'x'. Its headers are 'a', 'b'."),
        ("x,y,wieght\n1,2,3\n", 1, "'wieght' is not known. Did you mean 'weight'?"),
        ("x,y,Weights\n1,2,3\n", 1, "Did you mean 'weight'?"),
        ("1,2\n3,4\n", 1, "has no header"),
        ("x,y\n", 1, "no rows below its header"),
        ("\n", None, "the table is empty"),
        (b"\xd0\xcf\x11\xe0", None, "old .xls"),
        (b"PK\x03\x04broken", None, "not a readable .xlsx"),
        pytest.param("x,y\n" + "1,2\n" * (limits.TABLE_ROWS + 1), None, "500,000 rows", id="rows"),
    ],
)
def test_refusals(save, content, line, message):
    with pytest.raises(InputError) as caught:
        read_table(save(content), ["x", "y"], ["weight"])
    assert caught.value.place == (f"t.csv:{line}" if line else "t.csv")
    assert message in caught.value.message


def test_a_workbook_is_searched_for_the_table(tmp_path):
    rows = [["Title"], [], [None, "X ", "y"], [None, "0,5", -1.125], [None, 1200, 3, "remark"]]
    table = read_table(workbook(tmp_path, notes=[["read me"]], data=rows), ["x", "y"])
    assert (plain(table), table.lines) == (CLEAN, (4, 5))


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [["x"], [1]], "b": [["x"], [2]]}, "the sheets 'a', 'b' all hold such a table"),
        ({"a": [["x"], [1], ["=A2*2"]]}, ":3: .* a formula without a result"),
        ({"a": [["x"], [datetime.date(2024, 5, 1)]]}, ":2: .* looks like a date"),
        ({"a": [["x"], [True]]}, ":2: .* not a number"),
    ],
)
def test_refused_workbooks(tmp_path, sheets, message):
    with pytest.raises(InputError, match=message):
        read_table(workbook(tmp_path, **sheets), ["x"], blanks=["x"])


@pytest.mark.parametrize("spelling", [{}, {",": ";", ".": ","}])
def test_ten_thousand_rows_read_exactly(save, spelling):
    rows = np.random.default_rng(0).normal(size=(10_000, 3))
    text = "\n".join(["x,y,z", *(",".join(map(repr, row)) for row in rows.tolist())])
    path = save(text.translate(str.maketrans(spelling)))
    table = read_table(path, ["x", "y", "z"])
    assert np.array_equal(np.column_stack(list(table.columns.values())), rows)


@pytest.mark.parametrize(
    "content",
    ["x,weight\n1,0.25\n2,0.75\n", "Count;x\n1;1\n3;2\n", "x,weight,count\n1,0.25,2\n2,0.75,6\n"],
)
def test_designs(save, content):
    assert read_design(save(content), PROBLEM) == Design({"x": [1, 2]}, [1, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x\n1\n\n7\n", r"t.csv:4: .* x = 7 is outside \[0, 5\]"),
        ("x,weight\n1,1\n2,-1\n", "t.csv:3: .* negative weight"),
        ("x,count\n1,0.5\n", "t.csv:2: the count 0.5 is not a whole number"),
        ("x,weight,count\n1,1,1\n2,1,3\n", "'weight' and 'count' disagree"),
    ],
)
def test_refused_designs(save, content, message):
    with pytest.raises(InputError, match=message):
        read_design(save(content), PROBLEM)


def sampled(**others):
    factors = {"kind": {"levels": ["A", "B"]}, "t": {"range": (0, 9), "samples": 2}}
    return Problem(factors, {"a": Model("t^2"), "b": Model("c*t", {"c": (0, 9)})}, units={"t": "h"}, **others)


@pytest.mark.parametrize(
    "content",
    [
        "kind,t_1 (h),t_2 (h)\nB,1,2\nA,3,8\n",
        "run,kind,t (h),y\n1,B,2,\n2,A,3,\n2,A,8,\n1,B,1,\n",
    ],
)
def test_a_design_of_runs_has_a_row_for_each_run_or_each_sample(save, content):
    points = {"kind": ["B", "A"], "t_1": [1, 3], "t_2": [2, 8]}
    assert read_design(save(content), sampled()) == Design(points)
    assert read_design(save(content), sampled(cost="t_2")).weights == pytest.approx([0.2, 0.8])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kind,t_1 (min),t_2\nB,1,2\n", "t.csv:1: 't_1' is in min here, but in h"),
        ("kind,t_1,t_2\nC,1,2\n", "t.csv:2: column 'kind' holds 'C', which is not one of its levels"),
        ("run,kind,t\n1,B,2\n", "t.csv:2: this run has 1 samples"),
        ("run,kind,t\n1,B,2\n1,A,3\n", "t.csv:3: 'kind' changes within a run"),
        ("kind,t_1,t_2,\nB,1,2\nB,3,4\nB,2,3,Average\n", "t.csv:4: this row holds the totals, means"),
    ],
)
def test_refused_designs_of_runs(save, content, message):
    with pytest.raises(InputError, match=message):
        read_design(save(content), sampled())


@pytest.mark.parametrize("factors", [None, {"kind": {"levels": ["A", "B"]}, "x": (0, 5)}])
def test_candidates_may_have_named_levels(save, factors):
    table = read_candidates(save("kind,x (mm)\nB,1\nA,2\n"), factors, ["x", "kind"], {"x": "mm"})
    assert {name: list(column) for name, column in table.settings.items()} == {
        "kind": ["B", "A"],
        "x": [1, 2],
    }


def test_priors_take_the_parameters_that_are_there(save):
    prior = read_prior(save("chain,K,weight\n1,2,1\n1,4,3\n"), ["V", "K"])
    assert (prior.names, prior.values.tolist(), prior.weights.tolist()) == (("K",), [[2], [4]], [0.25, 0.75])
    with pytest.raises(InputError, match=r"'Km' is not known\. Did you mean 'K'"):
        read_prior(save("V,Km\n1,2\n"), ["V", "K"])
    with pytest.raises(InputError, match="no column for any of the parameters"):
        read_prior(save("other,weight\n1,2\n"), ["V", "K"])


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=300,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.sampled_from([b"", b"x\n", b"x,y\n", b"y;x\n", b"x y\n1 2\n"]),
    st.binary(max_size=20) | st.text('x012.,;"\t\n -e#', max_size=20).map(str.encode),
)
def test_only_input_errors_escape(save, header, body):
    try:
        table = read_table(save(header + body), ["x"], ["y"], blanks=["y"])
    except InputError as error:
        assert error.place.startswith("t.csv")
    else:
        assert np.isfinite(table.columns["x"]).sum() == len(table) > 0
