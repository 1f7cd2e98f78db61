"""The values in the files of one table of `[measurements]`."""

from dataclasses import fields
from pathlib import Path

from thermoflow.case.data.frames import find_files
from thermoflow.case.data.stack import blaming
from thermoflow.case.sections.measurement_files import MeasurementFile
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.reading import read_values
from thermoflow.readers.measurements.values import MeasuredValues
from thermoflow.readers.text import resolve

_SUFFIXES = (".csv", ".txt", ".dat", ".tsv", ".xlsx")
PATH_KEYS = ("file", "mask", "still_tissue")
"""The keys that hold paths."""


def measurement_files(settings: MeasurementFile, folder: Path) -> list[Path]:
    """All files that the table reads. Raises an InputError if one is missing."""
    masks = [name for name in (settings.mask, settings.still_tissue) if name]
    return find_files(folder, [*(settings.file or []), *masks], _SUFFIXES)


def read_measured(
    settings: MeasurementFile, folder: Path, vector: bool, key: str
) -> MeasuredValues:
    """The table's values, in the case's axes. Raises a CaseError that starts with its `key`."""
    with blaming(key):
        files = find_files(folder, settings.file or [], _SUFFIXES)
        return read_values(files, _options(settings, folder, vector))


def _options(settings: MeasurementFile, folder: Path, vector: bool) -> ReadOptions:
    shared = {field.name for field in fields(ReadOptions)} & set(MeasurementFile.model_fields)
    values = {name: getattr(settings, name) for name in shared}
    for name in ("mask", "still_tissue"):
        values[name] = resolve(folder, values[name]) if values[name] else None
    return ReadOptions(vector=vector, names=settings.columns | settings.variables, **values)
