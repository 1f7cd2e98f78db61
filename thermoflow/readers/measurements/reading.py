"""From files of any format to measured values in the case's axes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from thermoflow.readers.measurements.cells import read_columns, whole_text
from thermoflow.readers.measurements.grid import find_spacing
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.placing import oriented, placed, thinned
from thermoflow.readers.measurements.roles import assemble, column_roles
from thermoflow.readers.measurements.series import joined
from thermoflow.readers.measurements.units import to_si
from thermoflow.readers.measurements.values import MeasuredValues


def read_values(files: Sequence[Path], options: ReadOptions) -> MeasuredValues:
    tables = [read_columns(whole_text(path), path, options.decimal) for path in files]
    parts = [assemble(table, column_roles(table, options), options) for table in tables]
    converted = [to_si(part, options) for part in parts]
    found = joined([part for part, _ in converted], options)
    found = oriented(replace(found, spacing=find_spacing(found.sites)), options)
    return placed(thinned(found, options.every), options, converted[0][1])
