"""The columns of a text table that may be long, and may have gaps.

The table reader finds the layout from the first lines. NumPy then reads the rest if it is plain
numbers, and anything else goes through the table reader whole.
"""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.units import is_unit
from thermoflow.readers.numbers import is_number, marks_required
from thermoflow.readers.table import Table, parse_table
from thermoflow.readers.text import as_text
from thermoflow.readers.workbook import is_workbook, read_workbook

_FIRST_LINES = 120
_MISSING = re.compile(r"(?i)|-+|[-+]?(nan|inf(inity)?)|n[/.]?a\.?|null|none|#.*|-?1[.,]#\w+")
_WORDS = dict.fromkeys(("true", "yes", "valid", "ok", "wahr", "vrai"), 1.0)
_WORDS |= dict.fromkeys(("false", "no", "invalid", "falsch", "faux"), 0.0)
_BRACKETED = re.compile(r"(.*?)[\s_]*[\[({]([^\[\]]*)[\])}]\s*")


@dataclass(frozen=True)
class Columns:
    """Named columns of numbers, in which NaN marks a gap."""

    path: Path
    names: list[str]
    """Without their units. A file without headings has none."""
    units: list[str]
    width: int
    numbers: Callable[[int], Array]
    """A column by its index. One that holds other things is an error only when it is asked for."""
    notes: list[str] = field(default_factory=list)
    has_numbers: Callable[[int], bool] = field(default=lambda index: True)
    word: str = "column"
    """What messages call one of them."""


def whole_text(path: Path) -> str:
    """The text of a file of any length, or of a workbook's first sheet."""
    if is_workbook(path):
        return read_workbook(path)
    try:
        return as_text(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None


def read_columns(text: str, path: Path, decimal: str | None = None) -> Columns:
    if not re.search(r"\d.*[\s,;].*\d", text):
        raise InputError(f"{path}: it holds no numbers; give a line for each measurement")
    lines = text.split("\n", _FIRST_LINES)
    table, block = _first_lines(lines, path), None
    if table is not None:
        block = _plain_numbers("\n".join(lines[min(table.rows) - 1 :]), table, decimal)
    if table is None or block is None:
        table = parse_table(text, path)
    above = text.split("\n", min(table.rows))[: min(table.rows) - 1]
    width = max(table.width, len(table.header)) if block is None else block.shape[1]
    names, units = _headings(table, above, width)

    def numbers(index: int) -> Array:
        return _numbers(table, index, decimal) if block is None else block[:, index]

    def has_numbers(index: int) -> bool:
        cells = (cell for row in table.rows.values() for cell in row[index : index + 1])
        return block is not None or any(map(is_number, cells))

    return Columns(path, names, units, width, numbers, table.notes, has_numbers)


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in `u [m/s]`, `u (m/s)`, `U m/s`, `x/mm`, `x_mm` or `x in mm`."""
    heading = heading.strip(' "#%')
    if found := _BRACKETED.fullmatch(heading):
        return (heading, "") if found[2].isdigit() and found[2] != "1" else (found[1], found[2])
    for gap in re.finditer(r"\s+in\s+|\s*[/,]\s*|[\s_]+", heading):
        name, rest = heading[: gap.start()], heading[gap.end() :]
        unit = re.sub(r"_(per_)?|(?<=m)p(?=s$)", "/", rest)
        is_short = len(name) == 1 and gap[0] == " " and " " not in rest and len(rest) > 1
        if rest.lower() not in ("w", "d", "n", "j") and is_unit(unit):
            return name, unit
        if is_short and name.lower() in "xyztuvw" and "/" in rest:
            return name, rest
    return heading, ""


def _first_lines(lines: list[str], path: Path) -> Table | None:
    """The table in the first lines of a long file; None if it is short, or they do not show it."""
    if len(lines) <= _FIRST_LINES:
        return None
    try:
        # A masked corner may fill all those lines with NaN, which would not pass for data.
        table = parse_table(re.sub(r"(?i)\bnan\b", "0", "\n".join(lines[:_FIRST_LINES])), path)
    except InputError:
        return None
    return table if table.row_word == "line" and len(table.rows) > 10 else None


def _plain_numbers(body: str, table: Table, decimal: str | None) -> Array | None:
    """All rows, if they are as regular as a program writes them, with a clear decimal mark."""
    separator = table.separator
    shown = marks_required(cell for row in table.rows.values() for cell in row)
    marks = {decimal} if decimal else shown
    if marks == {","} and separator != "," and "." not in body:
        body = body.replace(",", ".")
    elif "," in marks or (not marks and separator == ";" and "." in body):
        return None
    body = body.replace('"', "") if separator != "," else body
    for converter in (None, _number_or_mark):  # The first is quicker, but takes no gaps.
        try:
            block = np.loadtxt(
                io.StringIO(body),
                converters=converter,
                delimiter=separator.strip(" ") or None,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            continue
        width = max(table.width, len(table.header))
        is_whole = block.shape[1] >= width and np.isnan(block[:, width:]).all()
        return block[:, :width] if is_whole else None
    return None


def _number_or_mark(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if not _is_special(cell := cell.strip()):
            raise
        return _WORDS.get(cell.lower(), np.nan)


def _numbers(table: Table, index: int, decimal: str | None) -> Array:
    cells = [row[index] if index < len(row) else "" for row in table.rows.values()]
    special = {cell: _WORDS.get(cell.lower(), np.nan) for cell in set(cells) if _is_special(cell)}
    values = np.array([special.get(cell, 0.0) for cell in cells])
    ordinary = np.array([cell not in special for cell in cells])
    written = [cell for cell in cells if cell not in special]
    if decimal != "," and table.separator != ";" and not any("_" in cell for cell in written):
        try:
            values[ordinary] = list(map(float, written))
            return values
        except ValueError:
            pass
    rows = {
        line: row for (line, row), kept in zip(table.rows.items(), ordinary, strict=True) if kept
    }
    values[ordinary] = replace(table, rows=rows).column(index, decimal)
    return values


def _is_special(cell: str) -> bool:
    return cell.lower() in _WORDS or bool(_MISSING.fullmatch(cell))


def _headings(table: Table, above: list[str], width: int) -> tuple[list[str], list[str]]:
    """The names and units of the columns. The units may have a line of their own."""
    header, own_line = table.header, table.units
    for line in reversed([line.lstrip("#% \t") for line in above if line.strip(" \t,;")][-2:]):
        if table.separator == " ":
            cells = re.findall(r'"[^"]*"|[\[(][^\])]*[\])]|\S+', line)
            joined = re.findall(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?', line)
        else:
            cells = joined = [cell.strip(' "') for cell in line.split(table.separator)]
        bare = [cell.strip('[]() "') for cell in cells]
        in_brackets = all(cell[:1] in "[(" for cell in cells)
        if not own_line and (in_brackets or sum(map(is_unit, bare)) > max(1, len(bare) - 2)):
            own_line = bare
        elif table.separator == " " and len(joined) == width:
            header = joined
            break
        elif header == own_line or not header:
            header = cells if len(cells) == width else header
    pairs = [split_heading(heading) for heading in header]
    pairs += [("", "")] * (width - len(pairs)) if pairs else []
    below = [unit.strip("[]() ") for unit in own_line] + [""] * width
    units = [unit for _, unit in pairs] or [""] * width
    return [name for name, _ in pairs], [unit or below[i] for i, unit in enumerate(units)]
