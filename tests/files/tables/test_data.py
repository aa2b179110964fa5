"""Measurements in the layouts of laboratories. Each must read as the clean table does, or be refused."""

import numpy as np
import pandas
import pytest
from openpyxl import Workbook

import tdopt
from tdopt.files.tables.data.source import DataFile
from tdopt.files.tables.units import same_unit
from tdopt.lab.analysis.data import gather

CLEAN = [[5, 0.68, 0.33], [5, 0.65, 0.35], [20, 0.34, 0.66], [20, 0.31, 0.68]]
ROWS = "5,0.68,0.33\n5,0.65,0.35\n20,0.34,0.66\n20,0.31,0.68\n"
SIDE_BY_SIDE = "5,0.68,0.65,0.33,0.35\n20,0.34,0.31,0.66,0.68\n"
LONG = "5,A,0.68\n5,A,0.65\n20,A,0.34\n20,A,0.31\n5,B,0.33\n5,B,0.35\n20,B,0.66\n20,B,0.68\n"


def problem(factors=None, responses="AB", **others):
    model = tdopt.Model(dict.fromkeys(responses, "0.5"))
    return tdopt.Problem(factors or {"t": (0, 60)}, {"only": model}, criterion="KL", **others)


TWO, ONE = problem(units={"t": "min"}), problem(responses="A")


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, problem=TWO, **options):
        if isinstance(content, Workbook):
            content.save("t.xlsx")
            return gather(problem, DataFile("t.xlsx", **options))
        (tmp_path / "t.csv").write_text(content, encoding="utf-8")
        return gather(problem, DataFile("t.csv", **options))

    return read


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def rows(data):
    return np.c_[data.points[data.setting], data.values].tolist()


def numbered(text, form):
    return "".join(f"{form.format(k)}{line}\n" for k, line in enumerate(text.splitlines(), 1))


@pytest.mark.parametrize(
    "content",
    [
        "t (min),A [mol/L],B [mol/L]\n" + ROWS,
        "t / minutes,A in mM,B_mM\n" + ROWS,
        "t （min）,A,B\n(min),mM,mM\n" + ROWS,
        "t,A,B\nmin,mol/L,mol/L\n" + ROWS,
        "t,A,B\n(min),[a.u.],-\n" + ROWS,
        "t,A,A rep2,B,B rep2\n" + SIDE_BY_SIDE,
        "t,A_1,A_2,B_1,B_2\n" + SIDE_BY_SIDE,
        "t,A,A_rep,B,B duplicate\n" + SIDE_BY_SIDE,
        "t,A,B,,t,A,B\n5,0.68,0.33,,5,0.65,0.35\n20,0.34,0.66,,20,0.31,0.68\n",
        "t,A1,A2,B1,B2\n" + SIDE_BY_SIDE,
        "t,A,A,B,B\n" + SIDE_BY_SIDE,
        "t,A,A.1,B,B.1\n" + SIDE_BY_SIDE,
        "t,A...2,A...3,B...4,B...5\n" + SIDE_BY_SIDE,
        "t,A (1),A (2),B (rep 1),B (rep 2)\n" + SIDE_BY_SIDE,
        "t,A rep 1 (mM),A rep 2 (mM),B (mM) #1,B (mM) #2\n" + SIDE_BY_SIDE,
        "t,Rep1 A,Rep2 A,Rep1 B,Rep2 B\n" + SIDE_BY_SIDE,
        "t,A,,B,\n,1,2,1,2\n" + SIDE_BY_SIDE,
        "t,A (mM),,B (mM),\nmin,rep 1,rep 2,rep 1,rep 2\n" + SIDE_BY_SIDE,
        ",A,,B,\nt,rep1,rep2,rep1,rep2\n" + SIDE_BY_SIDE,
        "t,analyte,value\n" + LONG,
        "t,what,conc\n" + LONG,
        "id,t,what,conc\n" + "".join(f"7,{line}\n" for line in LONG.splitlines()),
        '"t" "A" "B"\n' + numbered(ROWS.replace(",", " "), '"{}" '),
        '"t"\t"A"\t"B"\n' + numbered(ROWS.replace(",", "\t"), '"well {}"\t'),
        '"t","A","B"\n' + numbered(ROWS, '"{}",'),
        '"","t","A","B"\n' + numbered(ROWS, '"{}",'),
        "t,A,B\n" + ROWS.replace("20,0.34", "t,A,B\n20,0.34"),
        "t,A,B,by\n" + ROWS.replace("\n", ",SD\n"),
        "t,A,B,note\n" + ROWS.replace("0.35\n", "0.35,average colour\n"),
    ],
)
def test_layouts_read_as_the_clean_table(read, content):
    data = read(content)
    assert (rows(data), data.warnings) == (CLEAN, ())


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("run,t,A,B\n" + numbered(ROWS, "{},") + "Average,12.5,0.5,0.5\nSD,8.7,0.2,0.2\n", "lines 6-7"),
        ("run,t,A,B\nMean (n=4),12.5,0.5,0.5\n" + numbered(ROWS, "{},"), "line 2 ('Mean (n=4)')"),
        ("t,A,B\n" + ROWS.replace("20,0.34", "mean,0.665,0.34\nstdev,0.02,0.01\n20,0.34"), "lines 4-5"),
        ("t,A,B,\n" + ROWS.replace("20,0.34", "5,0.665,0.34,Mittelwert\n20,0.34"), "line 4"),
        ("t,A,B\n" + ROWS + "12.5,0.495,0.505\n8.66,0.197,0.191\n", "lines 6-7 ('their mean', 'their sd')"),
        ("run,t,A,B\n" + numbered(ROWS, "{},") + "keskiarvo,12.5,0.495,0.505\n", "line 6"),
        ("run,t,A,B\n" + numbered(ROWS, "r{},") + "Total,50,1.98,2.02\n", "line 6"),
        ("id,t,A,B\n" + numbered(ROWS, "S{},") + "Snitt,12,0.4,0.5\nSD,9,0.2,0.2\nMax,20,1,1\n", "lines 6-8"),
        ("t,A,B,A_280,pH\n" + ROWS.replace("\n", ",0.1,7\n"), "numbers under 'A_280', 'pH' are not used"),
        ("t,A,,B,\n" + SIDE_BY_SIDE, "column 3, column 5 have no header, and are read as replicates"),
        ("t,A,B,note\n" + ROWS.replace("0.31,0.68", "0.31,0.68,below LOQ"), "--column cens=note"),
        ("t,A,B,A sd\n" + ROWS.replace("\n", ",0.1\n"), "the deviations under 'A sd' are not used"),
        ("t,A,B,exclude\n" + ROWS.replace("0.35\n", "0.35,x\n"), "'exclude' leaves no row out"),
        ("t,A,A2,B,B2\n" + SIDE_BY_SIDE, "'A', 'A2' are read as replicates"),
        ("t A B\n" + numbered(ROWS.replace(",", " "), "{} "), "read as R's row name"),
        ("t,analyte,value\n" + LONG + "5,C,1\n", "'C' is not a response, so line 10 cannot be used"),
        ("t,dvid,dv,evid\n0,A,0,1\n" + LONG.replace("\n", ",0\n"), "EVID or MDV marks line 2"),
    ],
)
def test_what_is_left_out_or_assumed_is_named(read, content, warning):
    data = read(content)
    assert rows(data) == CLEAN
    assert warning in data.warnings[0]


@pytest.mark.parametrize(
    ("content", "option", "options"),
    [
        ("time,A,B\n" + ROWS, "--column t=HEADER", {"columns": {"t": "time"}}),
        ("t,t,A,B\n" + numbered(ROWS, "{},"), "--column NAME=NUMBER", {"columns": {"t": 2}, "ignore": 1}),
        ("t,A (I),A (II),B1,B2\n" + SIDE_BY_SIDE, "--column A=", {"columns": {"A": ["A (I)", "A (II)"]}}),
        ("t,a,b,c,d\n" + SIDE_BY_SIDE, None, {"columns": {"A": ["a", "b"], "B": ["c", "d"]}}),
        ("pH,t,what,conc\n" + numbered(LONG, "7.{},"), "--column value=HEADER", {"ignore": "pH"}),
        (
            "t,dvid,dv\n" + LONG.replace("A", "1").replace("B", "2"),
            "--column response=dvid",
            {"columns": {"response": "dvid"}},
        ),
        ("t,A,B,grade\n" + ROWS.replace("\n", ",average\n"), "--ignore", {"ignore": ["grade"]}),
    ],
)
def test_an_option_settles_a_doubt_and_the_message_names_it(read, content, option, options):
    if option:
        with pytest.raises(tdopt.InputError, match=option):
            read(content)
    data = read(content, **options)
    assert (rows(data), data.warnings) == (CLEAN, ())


def test_rows_that_equal_the_means_of_their_replicates_get_a_warning(read):
    data = read("t,A\n" + "".join(f"{t},{t + a}\n" for t in (1, 2, 3) for a in (0.1, 0.4, 0.25)), ONE)
    assert "lines 4, 7, 10 equal the means" in data.warnings[0]


def test_the_decimal_mark_can_be_stated(read):
    with pytest.raises(tdopt.InputError, match="--decimal"):
        read("t;A\n5;1,200\n", ONE)
    assert rows(read("t;A\n5;1,200\n", ONE, decimal="comma")) == [[5, 1.2]]
    assert rows(read("t;A\n5;1,200\n", ONE, decimal="point")) == [[5, 1200]]


def test_one_response_needs_no_name_over_its_replicates(read):
    data = read("t,Rep 1,Rep 2,mean\n5,1,3,2\n6,4,,4\n", ONE)
    assert rows(data) == [[5, 1], [5, 3], [6, 4]]
    assert data.tables[0].columns == {"t": ("t",), "A": ("Rep 1", "Rep 2")}
    assert (data.tables[0].rows, data.tables[0].unused) == (2, ("mean",))


def test_sheets_are_picked_or_pooled(read):
    book = workbook(first=[list("tAB"), *CLEAN[:2]], notes=[["hello"]], second=[list("tAB"), *CLEAN[2:]])
    with pytest.raises(tdopt.InputError, match="--sheet all"):
        read(book)
    assert rows(read(book, sheets="all")) == rows(read(book, sheets=["first", "Second"])) == CLEAN
    assert rows(read(book, sheets="second")) == CLEAN[2:]
    with pytest.raises(tdopt.InputError, match="Did you mean 'first'"):
        read(book, sheets="frist")


def test_merged_cells_formulas_and_hidden_rows(read):
    book = workbook(s=[["t", "A", None, "B"], [5, 0.68, 0.65, 0.33, 0.35], [None, 1, 2, 3, 4]])
    sheet = book.active
    sheet.append([5, "=AVERAGE(B2:B3)"])
    for cells in ("B1:C1", "D1:E1", "A2:A3"):
        sheet.merge_cells(cells)
    sheet.row_dimensions[3].hidden = True
    data = read(book)
    assert rows(data) == [*CLEAN[:2], [5, 1, 3], [5, 2, 4]]
    assert "hidden rows are used: line 3. --skip-hidden" in data.warnings[0]
    assert "line 4 ('a formula')" in data.warnings[1]
    assert rows(read(book, skip_hidden=True)) == CLEAN[:2]


LIMITED = problem(responses="A", noise=tdopt.Noise(limit=0.1))


@pytest.mark.parametrize(
    ("content", "where"),
    [
        ("t,A\n5,0.7\n6,<0.1\n", ONE),
        ("t,A\n5,0.7\n6,BLQ (<0.1)\n", ONE),
        ("t;A\n5;0,7\n6;< 0,1\n", ONE),
        ("t,A,CENS\n5,0.7,0\n6,0.1,1\n", ONE),
        ("t,A,A_blq,LLOQ\n5,0.7,no,0.1\n6,,yes,0.1\n", ONE),
        ("t,A,BLQ,MDV\n5,0.7,,0\n6,0,1,1\n", LIMITED),
        ("t,A,cens\n5,0.7,FALSE\n6,0.05,TRUE\n", LIMITED),
        *((f"t,A\n5,0.7\n6,{word}\n", LIMITED) for word in ("BLQ", "n.d.", "ND", "<LOD", "< LLOQ", "0")),
    ],
)
def test_values_below_a_limit(read, content, where):
    data = read(content, where)
    assert (rows(data), data.censored.tolist()) == ([[5, 0.7], [6, 0.1]], [[0], [-1]])


TRIALS = problem(responses="A", noise=tdopt.Noise("bernoulli"))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,total,A\n5,3,2\n6,1,0\n", {}),
        ("t,A,n\n5,2,3\n6,0,1\n", {}),
        ("t,A\n5,2/3\n6,0 of 1\n", {}),
        ("t,A,alive\n5,2,1\n6,0,1\n", {"columns": {"failures": "alive"}}),
        ("t,A,flies\n5,2,3\n6,0,1\n", {"columns": {"total": "flies"}}),
    ],
)
def test_counts_out_of_a_total(read, content, options):
    assert rows(read(content, TRIALS, **options)) == [[5, 1], [5, 1], [5, 0], [6, 0]]


NAMED = problem({"kind": {"levels": ["wild type", "mean", "NA", "=x"]}}, "A")
SAMPLED = problem(
    {"u": {"range": (0, 1), "switches": [2]}, "t": {"samples": [1, 3]}},
    "A",
    noise=tdopt.Noise(correlation_time=2),
)


def test_levels_are_read_by_name(read):
    assert rows(read("kind,A\nWild Type,5\nmean,6\nNA,7\n'=x,8\n", NAMED)) == [[0, 5], [1, 6], [2, 7], [3, 8]]


def test_the_names_of_levels_and_units_tell_the_code_page(tmp_path):
    (tmp_path / "t.csv").write_bytes("kind;A (µM)\ncafé;1\n".encode("cp1252"))
    where = problem({"kind": {"levels": ["thé", "café"]}}, "A", units={"A": "µM"})
    assert rows(gather(where, tmp_path / "t.csv")) == [[1, 1]]


def test_samples_are_joined_by_their_run(read):
    data = read("run,u_1,u_2,t,A\n7,0,1,1,5\n9,0,1,3,6\n7,,,3,7\n9,0,1,1,\n", SAMPLED)
    assert rows(data) == [[0, 1, 1, 5], [0, 1, 3, 6], [0, 1, 3, 7]]
    assert (data.run.tolist(), data.run_numbers.tolist()) == ([0, 1, 0], [7, 9, 7])
    changing = read("run,u_1,u_2,t,A\n1,0,1,1,5\n1,1,1,3,6\n", SAMPLED)
    assert "t.csv:3: 'u_1' changes within a run" in changing.warnings[0]
    assert read("u_1,u_2,t,rep 1,rep 2\n0,1,1,5,6\n0,1,3,7,8\n", SAMPLED).run.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("content", "where", "message"),
    [
        ("t (h),A,B\n" + ROWS, TWO, ":1: 't' is in h here, but in min in the problem"),
        ("t,A,B\ns,mM,mM\n" + ROWS, TWO, ":1: 't' is in s here"),
        ("t,A 1 (mM),A 2 (µM)\n5,1,2\n", ONE, "'A' is in µM here, but in mM"),
        ("t,what,value,unit\n5,A,1,mM\n6,A,1,M\n", ONE, ":3: 'A' is in M here, but in mM"),
        ("t,A,,B,\n,mean,SD,mean,SD\n" + SIDE_BY_SIDE, TWO, ":1: the table has no column 'A'"),
        ("t,A\n5,1\n5,3\n\nSummary\nt,A\n5,2\n", ONE, ":5: the rows below stand under the heading 'Summary'"),
        ("id,t,A\n1,5,1\n2,5,3\nMeans:,,\n,5,2\n", ONE, ":4: the rows below stand under the heading"),
        ("t,A (mean),A (sd)\n5,1,2\n", ONE, ":1: the table has no column 'A'"),
        ("t,A\n5,0.7\n6,n.d.\n", ONE, ":3: .* no limit is known. State it in the problem"),
        ("t,A,CENS\n5,0,1\n", ONE, ":2: .* no limit is known"),
        ("t,A,CENS\n5,1,2\n", ONE, ":2: column 'CENS' holds '2'"),
        ("t,A,B,CENS\n5,1,2,1\n", TWO, "--column cens:A=CENS"),
        ("t,A,alive\n5,2,1\n", TRIALS, ":2: .* --column total=HEADER"),
        ("t,A,total\n5,0.4,10\n", TRIALS, ":2: .* a count, not a share"),
        ("t,A,total\n5,4,3\n", TRIALS, ":2: .* more than its total"),
        ("t,A,total\n5,1,3\n6,1,\n", TRIALS, ":3: column 'total' is empty"),
        ("t,A,total\n5,4,1e9\n", TRIALS, ":2: .* limit of 5,000,000 trials"),
        ("kind,A\nwildtyp,5\n", NAMED, ":2: .* Did you mean 'wild type'"),
        ("u_1,u_2,t,A\n0,1,1,5\n", SAMPLED, "--column run=HEADER"),
        ("run,u_1,u_2,t,A\n1,0,1,1,5\n1,0,1,1,6\n", SAMPLED, ":3: this run has two samples at 1"),
    ],
)
def test_refusals(read, content, where, message):
    with pytest.raises(tdopt.InputError, match=message):
        read(content, where)


def test_files_must_agree_on_their_units(tmp_path):
    (tmp_path / "a.csv").write_text("t (min),A\n5,1\n")
    (tmp_path / "b.csv").write_text("t (s),A\n5,1\n")
    with pytest.raises(tdopt.InputError, match=r"b.csv:1: 't' is in s here, but in min in .*a.csv"):
        gather(ONE, [tmp_path / "a.csv", tmp_path / "b.csv"])


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("µM", "umol l-1", True),
        ("mg/mL", "mg ml⁻¹", True),
        ("1/h", "hr^-1", True),
        ("a. u.", "a.u.", True),
        ("mM", "mm", False),
        ("mol/L", "mmol/L", False),
        ("mg/L", "L/mg", False),
        ("10^6 cells", "10^3 cells", False),
    ],
)
def test_spellings_of_units(one, other, same):
    assert same_unit(one, other) == same


def test_a_data_frame_may_have_any_layout():
    frame = pandas.DataFrame({"t": [5, 5, 6, 6], "analyte": list("ABAB"), "dv": [0.7, "<0.1", None, 2]})
    data = gather(TWO, frame)
    np.testing.assert_array_equal(rows(data), [[5, 0.7, 0.1], [6, np.nan, 2]])
    assert data.censored.tolist() == [[0, -1], [0, 0]]


@pytest.mark.parametrize("where", [ONE, TWO, LIMITED, TRIALS, SAMPLED])
def test_only_input_errors_escape(read, where):
    """Tables of random headers and cells are read, or refused with their place."""
    random = np.random.default_rng(0)
    extras = ["A", "B", "A 2", "", "t", "run", "total", "CENS", "dvid", "dv", "evid", "unit", "lloq", "rep 1"]
    cells = [
        *"01112233",
        "0.5",
        "",
        "",
        "A",
        "B",
        "<0.1",
        "BLQ",
        "mean",
        "SD",
        "1/2",
        "min",
        "-1",
        "1e999",
        "²",
    ]
    for _ in range(60):
        headers = [*where.space.per_sample.names, *random.choice(extras, random.integers(1, 5))]
        likely = cells[: random.integers(4, len(cells) + 1)]
        table = [headers, *random.choice(likely, (random.integers(0, 5), len(headers)))]
        try:
            data = read("\n".join(map(",".join, table)), where)
        except tdopt.InputError as error:
            assert error.place.startswith("t.csv")
        else:
            assert np.isfinite(data.points).all() and not np.isnan(data.values).all(axis=1).any()
