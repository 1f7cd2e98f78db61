"""What the text files of PIV programs share: lines above the table, and flags for each vector."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.cells import Columns, split_heading
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.numbers import readings

NUMBER = r"[-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?"
# It begins with two numbers or, if one of those is faulty, ends with three.
_CELL = r'"?(?:[-+]?[.,]?\d[-+.\de]*|nan)"?'
_DATA_LINE = re.compile(
    rf"(?im)^[ \t]*{_CELL}[ \t,;]+{_CELL}|^(?![\s\"]*#\s*DaVis).*(?:[ \t,;]+{_CELL}){{3}}$"
)


def split_preamble(text: str) -> tuple[str, str]:
    """The lines above the numbers, and the text with those lines left blank."""
    first = _DATA_LINE.search(text)
    preamble = text[: first.start()] if first else text
    return preamble, "\n" * preamble.count("\n") + text[len(preamble) :]


def bracketed_headings(line: str) -> list[str]:
    """The headings in `x [mm] y [mm] Vector type [-]`, whatever parts them."""
    headings = re.findall(r'[^\[\]",;\t]+\[[^\]]*\]|[^\[\]",;\t]+', line)
    return [heading.strip() for heading in headings if heading.strip()]


def with_headings(columns: Columns, headings: Sequence[str]) -> Columns:
    """The same columns under these headings. Any further ones have no name."""
    if columns.width < min(4, len(headings)):
        raise InputError(
            f"{columns.path}: its lines have {columns.width} numbers, which is too few for x, y, u "
            "and v; export a field of vectors"
        )
    pairs = [split_heading(heading) for heading in headings] + [("", "")] * columns.width
    names, units = zip(*pairs[: columns.width], strict=True)
    return replace(columns, names=list(names), units=list(units))


def whole_vectors(found: FileValues) -> FileValues:
    """The same, in which a vector that lacks one component is invalid in all."""
    lacking = np.isnan(found.values).any(axis=1, keepdims=True)
    return replace(found, values=np.where(lacking, np.nan, found.values))


def header_number(written: str) -> float:
    """A number that a program wrote, with either decimal mark and no groups of digits."""
    return readings(written.replace(",", "."))["."]
