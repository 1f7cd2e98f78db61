"""Vectors as OpenPIV saves them: `# x y u v flags mask`, without units.

Older versions write no headings, and may have a ratio of signal to noise in the fifth column.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from thermoflow.readers.measurements.cells import read_columns
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles, plain
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.measurements.text_formats.exports import whole_vectors, with_headings


def read_openpiv(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    columns = read_columns(text, path, options.decimal)
    if not columns.names:
        further = [columns.numbers(index) for index in range(4, columns.width)]
        names = ["flags" if np.isin(numbers, (0, 1, 2)).all() else "" for numbers in further]
        columns = with_headings(columns, [*"xyuv", *names])
    valid = np.ones(len(columns.numbers(0)), bool)
    for index, name in enumerate(columns.names):
        if re.fullmatch("flags?|mask", plain(name)):
            valid &= columns.numbers(index) == 0
    found = assemble(columns, column_roles(columns, options), options, "OpenPIV text", valid)
    if not found.units and not (options.length_unit and options.velocity_unit):
        note = (
            f"{options.source}: OpenPIV saves no units, so it is read in the case's; set "
            '`length_unit` and `velocity_unit`, to "case" if that is right'
        )
        found = replace(found, notes=[*found.notes, note])
    return [whole_vectors(found)]
