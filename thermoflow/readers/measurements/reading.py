"""From files of any format to measured values in the case's axes."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from thermoflow.core.errors import InputError
from thermoflow.readers.measurements.array_formats.hdf5 import read_hdf5
from thermoflow.readers.measurements.array_formats.matlab import read_mat
from thermoflow.readers.measurements.array_formats.netcdf import read_netcdf
from thermoflow.readers.measurements.array_formats.vc7 import read_vc7
from thermoflow.readers.measurements.array_formats.vtk_series import (
    read_vtk_values,
    without_padding,
)
from thermoflow.readers.measurements.cells import whole_text
from thermoflow.readers.measurements.file_values import FileValues
from thermoflow.readers.measurements.formats import binary_format, text_format
from thermoflow.readers.measurements.grid import find_spacing
from thermoflow.readers.measurements.options import ReadOptions
from thermoflow.readers.measurements.placing import oriented, placed, thinned
from thermoflow.readers.measurements.scans.corrections import corrected
from thermoflow.readers.measurements.scans.dicom import read_dicom
from thermoflow.readers.measurements.scans.nifti import read_nifti
from thermoflow.readers.measurements.series import joined
from thermoflow.readers.measurements.signs import sign_notes
from thermoflow.readers.measurements.soundness import marker_notes, refuse_unusable, repeat_notes
from thermoflow.readers.measurements.text_formats.dantec import read_dantec
from thermoflow.readers.measurements.text_formats.davis import read_davis
from thermoflow.readers.measurements.text_formats.openpiv import read_openpiv
from thermoflow.readers.measurements.text_formats.pivlab import read_pivlab
from thermoflow.readers.measurements.text_formats.table import read_plain_table
from thermoflow.readers.measurements.text_formats.tecplot import read_tecplot
from thermoflow.readers.measurements.units import to_si
from thermoflow.readers.measurements.values import MeasuredValues

_OF_TEXT = {
    "table": read_plain_table,
    "davis": read_davis,
    "tsi": read_tecplot,
    "dantec": read_dantec,
    "pivlab": read_pivlab,
    "openpiv": read_openpiv,
    "tecplot": read_tecplot,
}
_OF_ONE_FILE = {
    "vc7": read_vc7,
    "vtk": read_vtk_values,
    "netcdf": read_netcdf,
    "hdf5": read_hdf5,
    "mat": read_mat,
}
_OF_ALL_FILES = {"dicom": read_dicom, "nifti": read_nifti}
_MOST_NOTES = 5  # Each file of a long series may raise the same doubt.


def read_values(files: Sequence[Path], options: ReadOptions) -> MeasuredValues:
    parts = [_without_markers(part, options) for part in _parts(files, options)]
    converted = [to_si(part, options) for part in parts]
    found = joined([part for part, _ in converted], options)
    if found.kind == "VTK":
        found = without_padding(found)
    if found.spacing is None:
        found = replace(found, spacing=find_spacing(found.sites))
    found, corrections = corrected(found, options)
    refuse_unusable(found)
    notes = [*found.notes[:_MOST_NOTES], *repeat_notes(found), *sign_notes(found, options)]
    found = thinned(oriented(replace(found, notes=notes), options), options.every)
    return placed(found, options, "; ".join([converted[0][1], *corrections]))


def _parts(files: Sequence[Path], options: ReadOptions) -> list[FileValues]:
    """What the files hold, in their own units. A file may hold several frames as several parts."""
    formats = [(path, options.format or binary_format(path)) for path in files]
    for scan, read_scan in _OF_ALL_FILES.items():  # A scan's files may have notes among them.
        if own := [path for path, name in formats if name == scan]:
            return read_scan(own, options)
    if options.phase_range is not None:
        raise InputError(f"{options.source}: `phase_range` is for NIfTI and DICOM; remove it")
    parts = []
    for path, name in formats:
        if name in _OF_ONE_FILE:
            parts += _OF_ONE_FILE[name](path, options)
        else:
            text = whole_text(path)
            parts += _OF_TEXT[options.format or text_format(text)](text, path, options)
    return parts


def _without_markers(part: FileValues, options: ReadOptions) -> FileValues:
    if options.invalid_value is not None:
        return part.without_value(options.invalid_value)
    return replace(part, notes=[*part.notes, *marker_notes(part)])
