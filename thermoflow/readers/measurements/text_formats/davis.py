"""Vectors as LaVision's DaVis exports them. It writes zeros where it has no vector.

#DaVis 8.1.6 2D-vector 32 64 64 "position" "mm" "position" "mm" "velocity" "m/s"
#DaVis 10.x 2C vector field 4 545 740 "x [mm]";"y [mm]";"Vx [m/s]";"Vy [m/s]"
x [mm];y [mm];Velocity u [m/s];Velocity v [m/s];isValid
"""

import re
from pathlib import Path

from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.cells import Columns, read_columns
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.measurements.text_formats.exports import (
    bracketed_headings,
    split_preamble,
    whole_vectors,
    with_headings,
)

_ORDERS = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}


def read_davis(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    preamble, body = split_preamble(text)
    if title := re.search(r"(?i)#\s*DaVis.*", preamble):
        columns = read_columns(body, path, options.decimal)
        columns = with_headings(columns, _headings(preamble[title.start() :], columns))
    else:
        columns = read_columns(text, path, options.decimal)
    found = assemble(columns, column_roles(columns, options), options, "DaVis text")
    return [whole_vectors(found.without_value(0.0)) if options.vector else found]


def _headings(header: str, columns: Columns) -> list[str]:
    if named := re.search(r"(?i)\bx\s*\[.*", header):
        return bracketed_headings(named[0])
    title = header.split("\n")[0]
    if re.search(r'""\w', title):  # A spreadsheet has doubled its quotes.
        title = title.replace('""', '"')
    units = re.findall(r'"([^"]*)"', title)[1::2]
    if len(units) < 3 or columns.width not in _ORDERS:
        raise InputError(
            f"{columns.path}: its first line names no vectors with their units; export a field of "
            'vectors, or set `format = "table"` and name the `columns`'
        )
    # The last unit is the velocity's. A third coordinate may have none of its own.
    of_role = {"x": units[0], "y": units[1], "z": units[-2]}
    return [f"{role} [{of_role.get(role, units[-1])}]" for role in _ORDERS[columns.width]]
