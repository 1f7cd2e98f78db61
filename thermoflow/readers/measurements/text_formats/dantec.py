"""Vectors as Dantec's DynamicStudio exports them: `>>*HEADER*<<`, then `>>*DATA*<<` and a table."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from thermoflow.readers.measurements.cells import Columns, read_columns
from thermoflow.readers.measurements.file_values import FileValues, Selection
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles, plain
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.measurements.text_formats.exports import (
    NUMBER,
    header_number,
    split_preamble,
    whole_vectors,
)
from thermoflow.readers.measurements.units import spelled


def read_dantec(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    marker = re.search(r">>\*DATA\*<<.*", text)
    header = text[: marker.end()] if marker else ""
    table = "\n" * header.count("\n") + text[len(header) :]
    columns = read_columns(_with_status_as_number(table), path, options.decimal)
    names = {**_calibrated_columns(columns), **options.names}
    roles = column_roles(columns, replace(options, names=names))
    found = assemble(columns, roles, options, "Dantec text", _accepted(columns))
    # "TimeStamp:#3, 0.002 s" counts the recording first.
    stamp = re.search(rf"TimeStamp:\s*(?:#\d+\W\s*)?({NUMBER})[ \t]*([mµu]?s\b)?(?![:/\d])", header)
    if stamp and found.times is None:
        units = found.units | {"t": stamp[2] or "s"}
        found = replace(found, times=np.array([header_number(stamp[1])]), units=units)
    return [whole_vectors(found)]


def _calibrated_columns(columns: Columns) -> dict[str, int]:
    """The number of each role's column. A file may give x as an index, in pixels, and in mm."""

    def merit(index: int) -> tuple[bool, bool]:
        unit = spelled(columns.units[index])
        return unit not in ("", "-"), not unit.startswith("px")

    chosen = {}
    for role in "xyzuvw":
        pattern = re.compile(rf"(?i){role}\s*(\(.*\)|pix)?")
        if found := [i for i, name in enumerate(columns.names) if pattern.fullmatch(name)]:
            chosen[role] = max(found, key=merit) + 1
    return chosen


def _accepted(columns: Columns) -> Selection | None:
    names = [plain(name) for name in columns.names]
    return columns.numbers(names.index("status")) == 0 if "status" in names else None


def _with_status_as_number(table: str) -> str:
    """Some versions write "Valid" for the status 0, and other words for the rest."""
    headings = split_preamble(table)[0]
    rows = re.sub(r"(?i)\bvalid\b", "0", table[len(headings) :])
    return headings + re.sub(r"(?i)\b(?!nan\b)[a-z]{4,}(?:[ |+]+[a-z]{4,})*", "1", rows)
