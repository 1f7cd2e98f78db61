"""The values in the files of one table of `[measurements]`."""

from dataclasses import fields
from pathlib import Path

from thermoflow.case.data.frames import find_files, natural_key
from thermoflow.case.data.stack import blaming
from thermoflow.case.sections.measurement_files import MeasurementFile
from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.array_formats.vtk_series import listed_files
from thermoflow.readers.measurements.formats import VTK_LISTS, files_in_folder
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.reading import read_values
from thermoflow.readers.measurements.values import MeasuredValues
from thermoflow.readers.text import resolve

_MASK_KEYS = ("mask", "still_tissue")
PATH_KEYS = ("file", *_MASK_KEYS)
"""The keys that hold paths."""


def measurement_files(settings: MeasurementFile, folder: Path) -> list[Path]:
    """All files that the table reads. Raises an InputError if one is missing.

    The names of DICOM files may be a patient's, and so belong in no output.
    """
    files = _data_files(settings, folder)
    lists = [path for path in files if path.suffix.lower() in VTK_LISTS]
    listed = [file for path in lists for file, _ in listed_files(path)]
    return [*files, *listed, *_masks(settings, folder).values()]


def read_measured(
    settings: MeasurementFile, folder: Path, vector: bool, key: str, measured: str = ""
) -> MeasuredValues:
    """The table's values, in the case's axes. Raises a CaseError that starts with its `key`."""
    with blaming(key):
        options = _options(settings, folder, vector, measured)
        return read_values(_data_files(settings, folder), options)


def _masks(settings: MeasurementFile, folder: Path) -> dict[str, Path]:
    masks = {key: resolve(folder, name) for key in _MASK_KEYS if (name := getattr(settings, key))}
    for key, path in masks.items():
        if not path.is_file():
            raise InputError(f"there is no file at {path}; check the path in `{key}`")
    return masks


def _data_files(settings: MeasurementFile, folder: Path) -> list[Path]:
    """Each entry of `file` is a file, a pattern or a folder. The masks may lie among the files."""
    masks = {path.resolve() for path in _masks(settings, folder).values()}
    files = []
    for entry in settings.file or []:
        if (path := resolve(folder, entry)).is_dir():
            found = sorted(files_in_folder(path, masks), key=natural_key)
        else:
            matches = find_files(folder, [entry], suffixes=[""])
            found = [file for file in matches if file.resolve() not in masks]
        if not found:
            raise InputError(f"{path} holds no measurements of a known format; name their files")
        files += found
    return files


def _options(settings: MeasurementFile, folder: Path, vector: bool, measured: str) -> ReadOptions:
    shared = {field.name for field in fields(ReadOptions)} & set(MeasurementFile.model_fields)
    values = {name: getattr(settings, name) for name in shared} | _masks(settings, folder)
    source = resolve(folder, settings.file[0]) if settings.file else folder
    names = settings.columns | settings.variables
    return ReadOptions(source, vector, measured, names=names, **values)
