import csv
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from torchrecon import InputError
from torchrecon.io import read_curves
from torchrecon.io.tables.number_lists import read_numbers
from torchrecon.io.tables.table import read_table, write_table
from torchrecon.io.text import read_text
from torchrecon.io.units import activity_factor

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
NAMES = ["Putamen", "Cortex préfrontal", "17", "Thalamus (left)", "a,b;c", "Insula_S", 'the "WM"']
VALUES = st.none() | st.floats(-1e9, 1e9) | st.integers(0, 10**7).map(lambda n: n / 1000)
rewrites_its_file = settings(
    max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return tmp_path / "table.txt"

    return save


@rewrites_its_file
@given(st.data())
def test_curves_survive_any_way_of_saving(saved, data):
    def choose(*choices):
        return data.draw(st.sampled_from(choices))

    delimiter, mark = choose(",", "\t", ";", " ", "|"), choose(".", ",")
    names = data.draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    names = [name.replace('"', "") if delimiter == " " else name for name in names]
    row = st.lists(VALUES, min_size=len(names), max_size=len(names))
    values = data.draw(st.lists(row, min_size=1, max_size=4))
    unit, seconds = choose(("", 1), (" [min]", 60), ("_s", 1), (" (h)", 3600))
    case, missing = choose(str.lower, str.upper, str.title), choose("n/a", "NA", "NaN", "#N/A")

    def cell(value):
        return missing if value is None else repr(value).replace(".", mark)

    rows = [[case("frame_start") + unit, case("frame_end") + unit, *names], *choose([], [[]])]
    rows += [[cell(each) for each in (i / 2, i / 2 + 0.5, *row)] for i, row in enumerate(values)]
    title = choose([], [["Study 12"], []], [["Start", "12:30"], ["Weight", "70"]], [["# a note"]])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=choose("\n", "\r\n", "\r"))
    writer.writerows([*title, *rows, *choose([], [[], []])])

    curves = read_curves(saved(text.getvalue(), choose(*ENCODINGS)))
    assert curves.names == tuple(names)
    assert curves.frames.start.tolist() == [seconds * i / 2 for i in range(len(values))]
    np.testing.assert_array_equal(curves.values, np.array(values, dtype=float))


@rewrites_its_file
@given(st.lists(VALUES, min_size=1, max_size=5), st.sampled_from(NAMES))
def test_written_tables_read_back(tmp_path, values, name):
    column = np.array(values, dtype=float)
    write_table(tmp_path / "t.tsv", ["time", name], enumerate(column))
    table = read_table(tmp_path / "t.tsv", ["time"])
    assert table.columns[1].heading == name
    np.testing.assert_allclose(table.numbers(table.columns[1]), column, rtol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        'time,value\n0,"1,234.5"\n60,2\n',
        "time;value\n0;1.234,5\n60;2\n",
        "time;value;\n0;1\u00a0234,5;\n;;\n60;2;\n",
        "sep=;\ntime;value\n0;1'234.5\n60;2\n",
        "# time value\n0 1.2345D3\n# a pause\n60 +2.\n",
        "time [min]   value [kBq / mL]\n  0   1234,5\n  1   2\n",
        "time\t\tvalue\n0\t1234.5\n60\t\t\t2\n",
        ",time,value\n0,0,1234.5\n1,60,2\n",
        "time,value\nmin,kBq/mL\n0,1234.5\n1,2\nMean,618.25\nExported on Monday\n",
        "time,value\n-,Bq/mL\n0, 1234.5\ntime,value\n60, 2",
    ],
)
def test_other_habits_give_the_same_table(saved, text):
    table = read_table(saved(text), ["time"])
    time = table.find(["time"])
    assert table.seconds(time, time.unit).tolist() == [0, 60]
    assert table.numbers(table.find(["value"])).tolist() == [1234.5, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\tvalue\n0\t1,234\n", "line 2, column 'value': '1,234' could hold decimals or thous"),
        ("time;value\n0,5;1.234\n", "could hold decimals"),
        ("time,value\n0,1,5\n", "line 2: its 3 cells do not line up"),
        ("time value other\n0 1 2\n1 2\n", "line 3"),
        ("time,value\n0,1\n#DIV/0!,2\n9,3\n", "line 3.*not a number"),
        ("time,value\n0,1\n36OO,2\n", "line 3.*not a number"),
        ("time,value\n12:30:00,1\n", "one number from the injection"),
        ("time,value\n0,<0.1\n", "not a number"),
        ("time,value\n0,1e999\n", "too large"),
        ("time [days],value\n0,1\n", "not a unit of time"),
        ("time,value,VALUE\n0,1,2\n", "mean the same"),
        ("0,1\n1,2\n", "no header"),
        ("\n \n", "empty"),
        ("\x01\x02\x00\x03time", "not a text file"),
        ("PK\x03\x04broken", "cannot be read as a workbook"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(saved, text, message):
    with pytest.raises(InputError, match=rf"table\.txt.*{message}"):
        table = read_table(saved(text), ["time"])
        time = table.find(["time"])
        table.seconds(time, time.unit), table.numbers(table.find(["value"]))


def test_a_workbook_is_read_from_the_sheet_that_has_the_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Curves")
    for row in (
        ["Subject 4"],
        [],
        ["Start", "End", "A [kBq/mL]", "B (Bq/cc)"],
        [0, 30, 1.234, 500],
    ):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    curves = read_curves(tmp_path / "t.xlsx")
    assert (curves.names, curves.units) == (("A", "B"), "kBq/mL")
    assert curves.values.tolist() == [[1.234, 0.5]]

    sheet.append([30, 60, "=1+1", 2])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"'=1\+1' is not a number"):
        read_curves(tmp_path / "t.xlsx")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="both have a column"):
        read_curves(tmp_path / "t.xlsx")


def test_bookkeeping_columns_and_a_dummy_frame_are_no_curves(saved):
    text = "PET,Times,Weights,FC,StartTime,Duration\nx_1,0,0,0,0,0\nx_1,22,0.5,7,17,10\n"
    curves = read_curves(saved(text))
    assert (curves.names, curves.values.tolist(), curves.weights.tolist()) == (
        ("FC",),
        [[7]],
        [0.5],
    )
    assert curves.frames.end.tolist() == [27]


def test_names_are_never_written_as_formulas(tmp_path):
    write_table(tmp_path / "t.tsv", ["@a", "b"], [["=1+1", -1.5], ["x\n=2", np.inf]])
    assert read_text(tmp_path / "t.tsv") == "'@a\tb\n'=1+1\t-1.5\nx =2\tn/a\n"


def test_bare_numbers(saved):
    assert read_numbers(saved("angles\n0\n1,5\n")).tolist() == [[0], [1.5]]
    assert read_numbers(saved("0, 1.5, 3")).tolist() == [[0, 1.5, 3]]
    with pytest.raises(InputError, match="two ways"):
        read_numbers(saved("0,5\n1,5\n"))


@pytest.mark.parametrize(
    ("unit", "becquerels"),
    [("BQML", 1), ("kBq/cc", 1e3), ("MBq/L", 1e3), ("nCi/cm³", 37), ("µCi ml^-1", 3.7e4)],
)
def test_units_of_activity(unit, becquerels):
    assert activity_factor(unit, "Bq/mL") == pytest.approx(becquerels)
    with pytest.raises(InputError, match="Cannot convert"):
        activity_factor(unit, "SUV")


@pytest.mark.parametrize(("values", "names"), [((5, 15, 25), ("WM",)), ((5, 9, 7), ("MID", "WM"))])
def test_a_column_named_mid_is_the_midbrain_unless_it_rises_like_time(saved, values, names):
    text = "frame_start,frame_end,MID,WM\n0,10,{},1\n10,20,{},2\n20,30,{},3\n".format(*values)
    assert read_curves(saved(text)).names == names
