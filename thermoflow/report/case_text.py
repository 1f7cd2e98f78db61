"""The keys of a run's case as the report reads them: unchecked, so that any release's will do."""

import tomllib
from contextlib import suppress
from typing import Any


def as_table(text: str) -> dict[str, Any]:
    """It is empty if the text is damaged, since most of the report needs no case."""
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    return {}
