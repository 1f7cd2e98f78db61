"""A plain table, whose headings say what each column holds."""

from dataclasses import replace
from pathlib import Path

from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.cells import read_columns
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.roles import column_roles
from thermoflow.readers.measurements.rows import assemble
from thermoflow.readers.stamps import SINCE, with_elapsed_seconds


def read_plain_table(text: str, path: Path, options: ReadOptions) -> list[FileValues]:
    """Stamps of date and time count only where the table cannot be read without them."""
    try:
        return [_read(text, path, options)]
    except InputError:
        if not (elapsed := with_elapsed_seconds(text)):
            raise
    text, unit = elapsed
    found = _read(text, path, replace(options, names={"t": 1, **options.names}))
    if options.names.get("t") == "":
        return [found]
    notes = list(found.notes)
    if options.start_time is None:
        first = unit.partition(SINCE)[2]
        notes.append(
            f"{path}: its times are counted from {first}; set `start_time` to the case's time then"
        )
    return [replace(found, units={**found.units, "t": unit}, notes=notes)]


def _read(text: str, path: Path, options: ReadOptions) -> FileValues:
    columns = read_columns(text, path, options.decimal)
    return assemble(columns, column_roles(columns, options), options)
