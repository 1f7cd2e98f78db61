"""Every case key and table has a definition that can be read without its neighbours."""

import re

import pytest
from references import GUIDES, case_tables, definitions

# A definition that begins so leans on the row above it, or leaves its subject out.
DANGLING = re.compile(
    r"(Likewise|Also|And|Or|Of|For|It|Its|They|Their|His|Her|Whose|That|Those|Such|Makes|By)\b"
)
FEWEST_WORDS = 6


def stands_alone(text):
    is_sentence = text[0].isupper() and text.endswith(".") and len(text.split()) >= FEWEST_WORDS
    return is_sentence and not DANGLING.match(text)


@pytest.mark.parametrize(
    "text",
    [
        "Likewise.",
        "The walls.",
        "Whose root it seeks, by a secant search.",
        "Of a ball or a cylinder. Two radii make a cone.",
        "`held` keeps the motion near that first estimate.",
    ],
)
def test_a_fragment_is_no_definition(text):
    assert not stands_alone(text)


def test_every_key_has_a_definition_that_stands_alone():
    texts = {
        f"{path}.{key}": text
        for path, model in case_tables()
        for key, text in definitions(model).items()
    }
    assert "boundaries.NAME.FIELD.traction" in texts
    assert {key: text for key, text in texts.items() if not stands_alone(text)} == {}


def test_every_table_has_an_introduction_and_a_guide():
    tables = {path: " ".join(model.__doc__.split()) for path, model in case_tables() if path}
    assert {path: text for path, text in tables.items() if not stands_alone(text)} == {}
    assert {path.partition(".")[0] for path in tables} <= set(GUIDES)
