"""A plain table, whose headings say what each column holds."""

from pathlib import Path

from thermoflow.readers.measurements.cells import read_columns
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles
from thermoflow.readers.measurements.rows import assemble


def read_plain_table(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    columns = read_columns(text, path, options.decimal)
    return [assemble(columns, column_roles(columns, options), options)]
