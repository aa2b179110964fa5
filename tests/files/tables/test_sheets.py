import csv

import numpy as np
import openpyxl
import pytest

import tdopt
from tdopt.errors import InputError
from tdopt.files.tables import sheets
from tdopt.files.tables.columns import read_table

ROWS = [[2.595, -0.0], [1 / 3, 1e-7], [-120.125, 1e22]]


def write_sheet(path, factors, responses, rows, **others):
    model = tdopt.BlackBox(lambda **_: dict.fromkeys(responses, 1.0), responses=responses)
    problem = tdopt.Problem(dict.fromkeys(factors, (0, 1)), {"only": model}, **others)
    sheets.SheetForm.of(problem).write(path, [[number, *row] for number, row in enumerate(rows, 1)])


def read_data(path, factors, responses):
    return read_table(path, [*factors, *responses], blanks=responses)


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_a_sheet_reads_back_exactly_and_its_names_stay_text(tmp_path, name):
    path, factors, responses = tmp_path / name, ["=1+1", "Run"], ['a;=b,"c"', "<script>θ"]
    write_sheet(path, factors, responses, ROWS)
    table = read_data(path, factors, responses)
    assert np.column_stack([table.columns[factor] for factor in factors]).tolist() == ROWS
    assert all(np.isnan(table.columns[response]).all() for response in responses)
    if name.endswith("xlsx"):
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active[1]} == {"s"}
    else:
        header = next(csv.reader(path.read_text("utf-8-sig").splitlines()))
        assert header == ["run order", "'=1+1", "Run", *responses]
    write_sheet(path, factors, responses, ROWS[:1])
    assert len(read_data(path, factors, responses)) == 1


def test_a_sheet_survives_being_saved_with_semicolons(tmp_path):
    path = tmp_path / "runs.csv"
    write_sheet(path, ["x"], ["y"], [[2.595], [5.0]])
    path.write_text(path.read_text().replace(",", ";"))
    assert read_data(path, ["x"], ["y"]).columns["x"].tolist() == [2.595, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"run,x,y\n1,2,\n2,3,0\n", "already holds measurements"),
        ("Run;X;Y\n1;2,5;spilt\n".encode("utf-16"), "already holds measurements"),
        (b"run,x,y,note\n1,2,,cloudy\n", "holds notes"),
        (b"Monday\nrun,x,y\n1,2,\n", "holds notes"),
        (b"run,t,z\n1,2,3\n", "not an empty run sheet"),
        (b"\x00\x01\x02", "not an empty run sheet"),
    ],
)
def test_only_an_empty_sheet_is_overwritten(tmp_path, content, message):
    path = tmp_path / "runs.csv"
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        write_sheet(path, ["x"], ["y"], [[1.0]])
    assert path.read_bytes() == content


def test_a_workbook_with_another_worksheet_is_kept(tmp_path):
    path = tmp_path / "runs.xlsx"
    write_sheet(path, ["x"], ["y"], [[1.0]])
    book = openpyxl.load_workbook(path)
    book.create_sheet("raw").append([0.31, 0.29])
    book.save(path)
    with pytest.raises(InputError, match="other worksheets"):
        write_sheet(path, ["x"], ["y"], [[1.0]])


@pytest.mark.parametrize(("cell", "advice"), [("lost", "Leave the cell empty"), ("Yes", "Write 1 for yes")])
def test_a_word_for_a_measurement_gets_advice(tmp_path, cell, advice):
    (tmp_path / "runs.csv").write_text(f"x,y\n1,0\n2,{cell}\n")
    with pytest.raises(InputError, match=f"runs.csv:3: .*{advice}"):
        read_data(tmp_path / "runs.csv", ["x"], ["y"])


@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_a_sheet_has_units_and_names_and_may_be_written_again(tmp_path, name):
    path = tmp_path / name
    for _ in range(2):
        write_sheet(path, ["t", "strain"], ["y"], [[0.5, "=wild"]], units={"t": "min", "y": "mol/L"})
    if name.endswith("csv"):
        assert path.read_text() == "run,t (min),strain,y (mol/L)\n1,0.5,'=wild,\n"
    else:
        cell = openpyxl.load_workbook(path).active["C2"]
        assert (cell.value, cell.data_type) == ("=wild", "s")
