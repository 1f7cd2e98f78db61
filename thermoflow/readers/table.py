"""Columns of numbers in a text file or a workbook, as spreadsheets and instruments save them."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from thermoflow.core.errors import InputError, suggest
from thermoflow.readers.numbers import is_number, marks_required, readings
from thermoflow.readers.table_dialects import plain_lines
from thermoflow.readers.text import read_text
from thermoflow.readers.workbook import is_workbook, read_workbook

_ABSCISSAS = ("t", "time", "x", "y", "z", "position")
# What a spreadsheet shows where a formula fails, in any language: #N/A, #DIV/0!, #WERT!.
_FAILED = re.compile(r"#(N/?[AVDB]\b|[^\sa-z,;]+[!?])(?![^\s,;])\s*[,;\s]\s*[-+.#\d]")
# What stands where a number is missing or mistyped, and is no heading.
_FAULTY = re.compile(
    r"(?i)n[/.]?a\.?|[-+]?(nan|inf)|null|none|err(or)?|\?+|#.*|[-+.]?\d.*|[-+.,\dO]+"
)
# A quoted cell, which may run over several lines. Within a comment, a quote opens nothing.
_QUOTED = re.compile(r'(?m)^[ \t]*[#%].*|(?:^|(?<=[,;\t ]))("(?:[^"]|"")*+")(?=[,;\t ]|$)')
_CLOCK = re.compile(r"\d:\d\d")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*| in .*)$")


@dataclass(frozen=True)
class Table:
    """A table as it was read from a file.

    `rows` holds the cells of each line of data, by its line number.
    """

    path: Path
    header: list[str]
    rows: dict[int, list[str]]
    separator: str = ","
    row_word: str = "line"
    """What the numbers of the rows count."""
    notes: list[str] = field(default_factory=list)
    """What was assumed in reading it and its columns."""
    units: list[str] = field(default_factory=list)
    """A line without brackets under the headings. Its cells name the columns too."""

    @property
    def width(self) -> int:
        return max(map(len, self.rows.values()))

    def find(self, name: str) -> int | None:
        """The column with this heading, in any letter case, and with or without its unit."""
        spellings: list[Callable[[str], str]] = [str, str.casefold, _bare]
        for headings, spell in product((self.header, self.units), spellings):
            found = [i for i, heading in enumerate(headings) if spell(heading) == spell(name)]
            if len(found) > 1:
                raise InputError(f"{self.path}: two columns are called '{name}'; give a number")
            if found:
                return found[0]
        return None

    def index(self, column: str | int) -> int:
        """The index of a column that is given by its heading, or by its number from 1."""
        if isinstance(column, int):
            if column > self.width:
                raise InputError(f"{self.path}: it has only {self.width} columns; count from 1")
            return column - 1
        if (found := self.find(column)) is None:
            cure = suggest(column, self.header) if self.header else "give its number, from 1"
            raise InputError(f"{self.path}: there is no column '{column}'; {cure}")
        return found

    def column(self, index: int, decimal: str | None = None, key: str = "`decimal`") -> list[float]:
        """Its numbers, which share a decimal mark. `key` is where the user can state that."""
        cells = {line: row[index] if index < len(row) else "" for line, row in self.rows.items()}
        found = {line: readings(cell) for line, cell in cells.items()}
        for line, values in found.items():
            if not values or (decimal and decimal not in values):
                problem = f"'{cells[line][:40]}' is not a number" if cells[line] else "it is empty"
                problem += f" with '{decimal}' as the decimal mark" if values else ""
                cure = "correct it, or remove the line"
                if _CLOCK.search(cells[line]):
                    cure = "give the time that has elapsed, as a number"
                raise InputError(f"{self._place(line, index)}: {problem}; {cure}")
        marks = {decimal} if decimal else {m for v in found.values() if len(v) == 1 for m in v}
        # In "1,050" the comma may be a decimal mark, or part thousands.
        unclear = next((line for line, v in found.items() if len(set(v.values())) > 1), None)
        if unclear is not None and len(marks) != 1:
            marks = {self._likely_mark(unclear, index, bool(marks), key)}
        elif len(marks) > 1:
            self.notes.append(
                f"{self.path}: column {index + 1} has both points and commas as decimal marks; "
                "check it, and write all alike"
            )
        return [next(v[m] for m in (*marks, *v) if m in v) for v in found.values()]

    def _place(self, line: int, index: int) -> str:
        return f"{self.path}: {self.row_word} {line}, column {index + 1}"

    def _likely_mark(self, line: int, index: int, is_mixed: bool, key: str) -> str:
        """The decimal mark of a column that does not show it, from the rest of the table."""
        cell = self.rows[line][index]
        own = "." if "." in cell else ","
        others = marks_required(cell for row in self.rows.values() for cell in row)
        values = readings(cell)
        doubt = (
            f"{self._place(line, index)}: '{cell}' may be {values['.']:g} or {values[',']:g}, as "
            f"its '{own}' may be a decimal mark or part thousands"
        )
        if is_mixed:
            raise InputError(f"{doubt}, and the column has both marks; write all its numbers alike")
        if own in others or (not others and own == "." and self.separator != ";"):
            return own
        if not others and self.separator != ";":
            raise InputError(f'{doubt}; set {key} to "." or ","')
        mark = others.pop() if others else own
        self.notes.append(
            f'{doubt}; it is read as {values[mark]:g}, so set {key} = "{mark}" to confirm'
        )
        return mark


def read_table(path: Path) -> Table:
    return parse_table(read_workbook(path) if is_workbook(path) else read_text(path), path)


def parse_table(text: str, path: Path) -> Table:
    """The table in the text of a file, which is named in messages."""
    text, row_word = plain_lines(text, path)
    lines = _records(text)
    sample = [line for line in lines.values() if not _is_comment(line)][:200]
    separator = max(";\t, ", key=lambda candidate: _fit(sample, candidate))
    cells = {n: _cells(line, separator) for n, line in lines.items() if not _is_comment(line)}
    first = _first_data(cells)
    if first is None or not any(map(_is_data, cells.values())):
        raise InputError(f"{path}: no line has two numbers; give a time and a value on each")
    rows = {number: row for number, row in cells.items() if number >= first}
    width = max(map(len, rows.values()))
    header, units = _header([lines[n] for n in lines if n < first], separator, width)
    if not header and _counts_samples(rows, path):
        first = list(rows)[1]
        rows = {number: row for number, row in rows.items() if number >= first}
    for number, row in rows.items():
        if len(row) > (len(header) or len(rows[first])) or (len(row) < width and not header):
            raise InputError(
                f"{path}: line {number} has {len(row)} cells, unlike the lines around it; fill "
                "each column, and write decimals with a point if commas part the columns"
            )
    notes = [
        f"{path}: line {number} is read as headings; if it is data, correct its faulty cells"
        for number, row in cells.items()
        if number < first and row == header and any(map(is_number, row))
        if _bare(row[0]) not in _ABSCISSAS
    ]
    return Table(path, header, rows, separator, row_word, notes, units)


def _records(text: str) -> dict[int, str]:
    """The lines that are not blank, by their numbers. A quoted cell may join several."""
    joined = _QUOTED.sub(lambda found: found[0].replace("\n", "\0"), text)
    records, number = {}, 1
    for line in joined.split("\n"):
        if line.strip(' \t,;"'):
            records[number] = line.replace("\0", " ")
        number += 1 + line.count("\0")
    return records


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """How well a separator parts some lines: into many rows of data, with few strays in them."""
    data = list(filter(_is_data, (_cells(line, separator) for line in lines)))
    cells = [cell for row in data for cell in row if cell]
    # Between commas, "1,5 200,3" would pass for three numbers, one of them 5 200.
    spaced = sum(" " in cell and "," not in cell for cell in cells if is_number(cell))
    return len(data), -sum(not is_number(cell) for cell in cells) - spaced * (separator == ",")


def _counts_samples(rows: dict[int, list[str]], path: Path) -> bool:
    """Whether the first line is svFSI's: the numbers of samples and of Fourier modes."""
    (line, first), *others = rows.items()
    if len(first) != 2 or not all(re.fullmatch("[0-9]+", cell) for cell in first) or not others:
        return False
    times = [min(readings(row[0]).values(), default=0.0) for _, row in others if row]
    if int(first[0]) <= times[0] or times != sorted(times):
        return False
    if int(first[0]) != len(others):
        raise InputError(
            f"{path}: line {line} is later than the next, and as svFSI's count of samples it would "
            f"be {len(others)}, not {first[0]}; correct it, or sort the lines"
        )
    return True


def _header(lines: list[str], separator: str, width: int) -> tuple[list[str], list[str]]:
    """The columns' headings, and their units if those have a line of their own without brackets."""
    candidates = _heading_lines(lines, separator, width)
    nearest, above = next(candidates, []), next(candidates, [])
    if len(above) == len(nearest) and _has_abscissa(above) and not _has_abscissa(nearest):
        return above, nearest
    return nearest, []


def _heading_lines(lines: list[str], separator: str, width: int) -> Iterator[list[str]]:
    """The lines above the data that may name its columns, the nearest first."""
    for line in reversed(lines):
        names = _cells(line.lstrip("#% \t") if _is_comment(line) else line, separator)
        if separator == " ":
            names = [name for name in names if name[0] not in "(["]
        only_units = all(name[:1] in "([" for name in names)
        may_be_prose = _is_comment(line) or separator == " "
        if not only_units and (len(names) == width if may_be_prose else len(names) > 1):
            yield names


def _has_abscissa(cells: list[str]) -> bool:
    return any(_bare(cell) in _ABSCISSAS for cell in cells)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _first_data(cells: dict[int, list[str]]) -> int | None:
    """The number of the first line of data.

    A first line with a gap or a typo in it is data too, so that the fault is reported.
    """
    heading: list[str] = []
    for line, row in cells.items():
        numbers = [is_number(cell) for cell in row]
        words = [cell for cell in row if cell and not is_number(cell)]
        is_rule = not "".join(row).strip("-")  # Or the units of pure numbers.
        may_be_data = any(numbers) or (bool(heading) and not is_rule)
        is_faulty = may_be_data and all(map(_FAULTY.fullmatch, words))
        if _is_data(row) or (len(row) <= 2 and any(numbers[:1])):
            return line
        if len(row) > 1 and (is_faulty or (any(numbers) and len(row) == len(heading))):
            return line
        if not any(numbers) and len(row) > 1:
            heading = row if _has_abscissa(row) or len(row) == len(heading) else []
    return None


def _is_data(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers >= max(2, len(list(filter(None, cells))) / 2)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not _FAILED.match(line.lstrip())


def _bare(heading: str) -> str:
    return re.sub(r"[\s_]+", "_", _UNIT.sub("", heading).casefold())
