"""A name means the same whether its accents are composed or, as macOS may give them, decomposed."""

import unicodedata

import pytest

import thermoflow
from thermoflow.case.loader import load

CASE = """
mesh = { shape = "rectangle", cells = 2, boundaries."entrée" = "x == 0" }
time = { end = 1, step = 1 }
parameters."débit" = 1
scalars.c = { diffusivity = 1 }
"""


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "case.toml").write_text(CASE, encoding="utf-8")
    return tmp_path / "case.toml"


def test_overrides_meet_the_names_of_the_file(path):
    sets = ['parameters."débit"=2', "scalars.c.source=débit", "boundaries.a={on='entrée', c=0}"]
    assert load(path, [*map(decomposed, sets)]).table == load(path, sets).table
    assert not load(path, [decomposed('parameters."débit"-')]).case.parameters


def test_changes_and_tables_in_python_do_so_too(path):
    changes = {"parameters.débit": "2", "scalars.c.source": "2 * débit"}
    expected = thermoflow.load_case(path, changes).table
    other = {decomposed(key): decomposed(value) for key, value in changes.items()}
    assert thermoflow.load_case(path, other).table == expected
    assert thermoflow.Case(expected | {"parameters": {decomposed("débit"): "2"}}).table == expected


def test_the_name_of_a_file_stays_as_it_is_given(path):
    name = decomposed("marée.csv")
    path.with_name(name).write_text("0, 1\n1, 3\n")
    source = load(path, [f"data.tide.file={name}", "scalars.c.source=tide"])
    assert list(source.waveforms["tide"].values.ravel()) == [1, 3]
