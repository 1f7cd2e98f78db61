"""Numbers as people write them, with a point or a comma, and with or without groups of digits."""

import math
import re
from collections.abc import Iterable

MARKS = ".,"
# The minus sign and thin spaces of typography, and the full-width forms of East Asian keyboards.
_PLAIN = {0x2212: ord("-"), 0x2019: ord("'"), 0x2009: ord(" "), 0x202F: ord(" ")} | {
    code + 0xFEE0: code for code in b"0123456789+-.,eE"
}
_FORMS = {
    mark: re.compile(
        rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][-+]?\d+)?"
        rf"|[-+]?[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?",
        re.ASCII,
    )
    for mark, other in ((".", ","), (",", "."))
}


def as_number(cell: str, mark: str) -> float | None:
    """A cell's value if this is the decimal mark. The other one may then part thousands."""
    cell = cell.translate(_PLAIN)
    if not (form := _FORMS[mark].fullmatch(cell)):
        return None
    digits = cell.replace(form["gap"], "") if form["gap"] else cell
    value = float(digits.lower().replace(mark, ".").replace("d", "e"))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(as_number(cell, mark) is not None for mark in MARKS)


def readings(cell: str) -> dict[str, float]:
    """A cell's value under each decimal mark that it can be read with."""
    return {mark: value for mark in MARKS if (value := as_number(cell, mark)) is not None}


def marks_required(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some of the cells would be no numbers."""
    return {mark for cell in cells if len(found := readings(cell)) == 1 for mark in found}
