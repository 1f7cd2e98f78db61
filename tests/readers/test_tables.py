"""Tables from solvers and spreadsheets: their dialects, and the format of their numbers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ANY_NUMBER, CASES, load_case, run

from thermoflow.core.errors import InputError
from thermoflow.readers.table import read_table

SEEDED = settings(derandomize=True, deadline=None, max_examples=150)
FOAM_HEAD = "/* A (banner) */\nFoamFile\n{\n    version 2.0;\n}\n// * * //\n"


def rows_as(form, rows):
    return "".join(form.format(*row, k=k) for k, row in enumerate(rows))


def column_as(rows, index):
    return "\n".join(repr(row[index]) for row in rows)


# Each makes a file's text from rows of a time and a flow.
DIALECTS = {
    "Fluent report": lambda rows: (
        '"flow-rfile"\n"Time Step" "flow etc.."\n'
        + '("Time Step" "mass-flow" "flow-time")\n'
        + rows_as("{k} {1!r} {0!r}\n", rows)
    ),
    "Fluent profile": lambda rows: (
        f"((inlet transient {len(rows)} 0)\n"
        + f"(time\n{column_as(rows, 0)})\n(u {column_as(rows, 1)}\n))\n"
    ),
    "Fluent table": lambda rows: (
        f"inlet 2 {len(rows)} 1\ntime u\n" + rows_as("{0!r} {1!r}\n", rows)
    ),
    "Fluent plot": lambda rows: (
        '(title "Flow 2")\n(labels "Flow Time" "Mass Flow")\n\n'
        + '((xy/key/label "inlet")\n'
        + rows_as("{0!r}\t{1!r}\n", rows)
        + ")\n"
    ),
    "OpenFOAM table": lambda rows: (
        f"{FOAM_HEAD}{len(rows)}\n(\n" + rows_as("    ({0!r} {1!r}) // step {k}\n", rows) + ");\n"
    ),
    "OpenFOAM table in a line": lambda rows: f"table ({rows_as('({0!r} {1!r})', rows)});",
    "OpenFOAM's output": lambda rows: (
        "# Region type : patch inlet\n# Faces : 20\n"
        + "# Time      \tsum(phi)\n"
        + rows_as("{0!r}      \t{1!r}\n", rows)
    ),
    "svFSI": lambda rows: f"{len(rows)}   16\n" + rows_as("{0!r} {1!r}\n", rows),
    "a note of two lines": lambda rows: (
        'time,flow,"a\nnote"\n' + rows_as('{0!r},{1!r},"b\n3,4"\n', rows)
    ),
}


def waveform(folder, text, *sets):
    (path := folder / "flow.csv").write_text(text)
    sets = (f"data.flow.file={path}", "parameters.wanted=flow", *sets)
    return load_case(CASES / "tank.toml", *sets).waveforms["flow"]


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(derandomize=True, deadline=None, max_examples=12)
@given(values=st.lists(ANY_NUMBER, min_size=2, max_size=6), ending=st.sampled_from(["\n", "\r\n"]))
def test_a_solvers_table_is_read_back(tmp_path_factory, dialect, values, ending):
    rows = [(k / (len(values) - 1), value) for k, value in enumerate(values)]
    text = DIALECTS[dialect](rows).replace("\n", ending)
    found = waveform(tmp_path_factory.getbasetemp(), text)
    assert list(zip(found.times, found.values, strict=True)) == rows and not found.notes


@pytest.mark.parametrize("text", ["((0 (1 2 3)) (1 (4 5 6)))", "# Time\n0\t(1 2 3)\n1\t(4 5 6)\n"])
def test_each_component_of_a_vector_is_a_column(tmp_path, text):
    assert list(waveform(tmp_path, text, "data.flow.column=3").values) == [2, 5]


@SEEDED
@given(
    hundredths=st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=5),
    marks=st.sampled_from([",.", ".,", " ,", " .", "'.", "\N{NARROW NO-BREAK SPACE},"]),
    separator=st.sampled_from(";\t,"),
)
def test_thousands_are_parted_in_any_way(tmp_path_factory, hundredths, marks, separator):
    cells = [f"{n / 100:,.2f}".translate(str.maketrans(",.", marks)) for n in hundredths]
    cells = [f'"{cell}"' if separator == "," else cell for cell in cells]
    text = f"t{separator}q\n" + "".join(f"{k}{separator}{c}\n" for k, c in enumerate(cells))
    (path := tmp_path_factory.getbasetemp() / "any").write_text(text)
    table = read_table(path)
    assert table.column(1) == [n / 100 for n in hundredths] and not table.notes


@pytest.mark.parametrize(
    ("text", "value", "is_doubted"),
    [
        ('0,950.5\n0.5,"1,050"\n1,990.25\n', 1050, False),
        ("0;950,5\n0,5;1.050\n1;990\n", 1050, False),
        ("0;0,950\n0,5;1,050\n1;2\n", 1.05, False),
        ("0;2,950\n0,5;1,050\n1;2\n", 1.05, False),
        ("0,2.950\n1,1.050\n", 1.05, False),
        ("0,0 200,5\n0,5 100,25\n1,0 300,5\n", 100.25, False),
        ('0,950\n0.5,"1,050"\n1,990\n', 1050, True),
        ("0;2,950\n1;1,050\n", 1.05, True),
        ("0;2,5\n1;1.25\n", 1.25, True),
    ],
)
def test_a_column_has_one_decimal_mark(tmp_path, text, value, is_doubted):
    found = waveform(tmp_path, text)
    assert found.values[1] == value and bool(found.notes) == is_doubted


def test_a_column_that_does_not_show_its_mark_needs_the_key(tmp_path):
    text = 't,q\n0,950\n1,"1,050"\n'
    with pytest.raises(InputError, match=r"line 3, column 2: .*1050 or 1\.05.*data\.flow\.decimal"):
        waveform(tmp_path, text)
    for mark, value in {".": 1050, ",": 1.05}.items():
        assert waveform(tmp_path, text, f"data.flow.decimal='{mark}'").values[1] == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,flow,label\nzero,9,rest\n0,9,a\n1,2,b\n", "line 2, column 1: 'zero' is not"),
        ("n/a,9\n0,9\n1,2\n", "line 1, column 1: 'n/a' is not"),
        ("Zeit;Fluss\nO,0;9\n0;9\n1;2\n", "line 2, column 1: 'O,0' is not"),
        ("time,flow\nNaN,NaN\n0,9\n1,2\n", "line 2, column 1: 'NaN' is not"),
        ('t,flow,a\n0,1,"two\nlines"\n1,x,b\n', "line 4, column 2: 'x' is not"),
        ("t;q\n0;1,5\n0.5;1,050\n1;2.5\n", "line 3, column 2: .*the column has both marks"),
        ("5 2\n0 1\n0.5 2\n1 3\n", "line 1 .*svFSI's count of samples it would be 3, not 5"),
        ("(\n(0 1)\n(0.5 2 3)\n(1 3)\n)\n", r"line 3: expected \(time value\)"),
        ("((a transient 3 0) (time 0 1) (u 1 2))", "'time' has 2 values.*says 3"),
    ],
)
def test_a_fault_is_named_where_it_is(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        waveform(tmp_path, text)


def test_a_doubt_about_a_table_reaches_the_summary(tmp_path):
    (path := tmp_path / "flow.out").write_text('("Time Step" "flow")\n0 1\n1 2\n')
    sets = (f"data.flow.file={path}", "parameters.wanted=flow", "output.report=false")
    warnings = run("simulate", CASES / "tank.toml", tmp_path / "run", *sets)["warnings"]
    (message,) = (warning["message"] for warning in warnings if warning["kind"] == "table")
    assert "'Time Step' counts steps, and is taken for the time" in message


@pytest.mark.parametrize("units", ["s,mL/s", "s,-", "-,-", "[s],[-]", "----,----"])
def test_a_line_under_the_headings_is_neither_data_nor_their_replacement(tmp_path, units):
    (path := tmp_path / "a.csv").write_text(f"time,flow\n{units}\n0,1\n1,2\n")
    table = read_table(path)
    assert table.header == ["time", "flow"]
    assert table.column(table.index("flow")) == [1, 2]


def test_a_column_may_be_chosen_by_its_unit(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,flow,pressure\ns,mL/s,Pa\n0,1,5\n1,2,6\n")
    assert read_table(path).index("Pa") == 2
