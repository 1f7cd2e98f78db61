"""Vectors as PIVlab exports them in text. Each of the three lines above them is optional.

PIVlab, ASCII chart output - ...
FRAME: 1, ... conversion factor xy (px -> m): 1e-4, conversion factor uv (px/frame -> m/s): 0.1
x [m],y [m],u [m/s],v [m/s],Vector type [-]
"""

import re
from pathlib import Path

import numpy as np

from thermoflow.readers.measurements.cells import read_columns
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles, plain
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.measurements.text_formats.exports import (
    NUMBER,
    bracketed_headings,
    header_number,
    split_preamble,
    whole_vectors,
    with_headings,
)

MEASURED_TYPES = (1, 3)
"""Vectors from the first and the second peak. Type 0 is masked, and 2 was filled in."""


def read_pivlab(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    preamble, body = split_preamble(text)
    columns = read_columns(body, path, options.decimal)
    headings = pivlab_headings(preamble)
    if not re.search(r"\bx ?\[", preamble) and columns.width > 4:
        is_type = np.isin(columns.numbers(4), range(4)).all()
        headings += ["Vector type"] if is_type else []
    columns = with_headings(columns, headings)
    names, valid = [plain(name) for name in columns.names], None
    if "vectortype" in names:
        valid = np.isin(columns.numbers(names.index("vectortype")), MEASURED_TYPES)
    found = assemble(columns, column_roles(columns, options), options, "PIVlab text", valid)
    return [whole_vectors(found)]


def pivlab_headings(preamble: str) -> list[str]:
    """Those of the file, or else x, y, u and v in the units that its calibration names."""
    if named := re.search(r".*\bx ?\[.*", preamble):
        return bracketed_headings(named[0])
    factors = re.findall(rf"\(px\S* -> ([^)]+)\):\s*({NUMBER})", preamble)
    if len(factors) != 2:
        return list("xyuv")
    (length, _), (velocity, _) = factors
    if all(abs(header_number(factor)) == 1 for _, factor in factors):  # It was not calibrated.
        length, velocity = "px", "px/frame"
    return [f"x [{length}]", f"y [{length}]", f"u [{velocity}]", f"v [{velocity}]"]
