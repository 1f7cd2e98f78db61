"""Which format a file has, and which files of a folder are measurements."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from thermoflow.core.errors import InputError

VTK_LISTS = (".pvd", ".series")
"""The suffixes of files that list those of a series."""
_VTK = (*VTK_LISTS, ".vtk", ".vtm", *(f".{p}vt{kind}" for p in ("", "p") for kind in "iuprs"))
_BY_SUFFIX = dict.fromkeys(_VTK, "vtk") | {".vc7": "vc7", ".mat": "mat"}
_BY_SUFFIX |= {".nii": "nifti", ".nii.gz": "nifti", ".dcm": "dicom", ".ima": "dicom"}
_BY_SUFFIX |= dict.fromkeys((".nc", ".nc4", ".cdf"), "netcdf")
_BY_SUFFIX |= dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5")
_TEXT_SUFFIXES = (".csv", ".txt", ".dat", ".tsv", ".xlsx", ".vec", ".v3d", ".tec", ".plt")
_BY_FIRST_BYTES = {b"MATLAB": "mat", b"CDF\1": "netcdf", b"CDF\2": "netcdf", b"\x89HDF": "hdf5"}
_GAP = r'[\s,;"]+'
_BY_TEXT = {
    "tecplot": r'(?im)^[ \t"]*(TITLE\s*=.*)?VARIABLES\s*=',
    "dantec": r">>\*(HEADER|DATA)\*<<",
    "davis": r'(?im)^[\s"]*#\s*DaVis\s+\d|^[\s"]*x \[\w+\].*[\s,;"](?-i:Vx|Velocity u) \[',
    "pivlab": r'(?im)^[\s"]*PIVlab\b|conversion factor xy|Vector type \[',
    "openpiv": rf"(?im)^[\s\"]*(#\s*x{_GAP}y{_GAP}u{_GAP}v{_GAP}(flags|mask|sig2noise|s2n)"
    rf"|x{_GAP}y{_GAP}u{_GAP}v{_GAP}flags{_GAP}mask)",
}


def binary_format(path: Path) -> str | None:
    """The format of a file that is read by a library; None for text."""
    start = _first_bytes(path)
    if start[128:132] == b"DICM":
        return "dicom"
    if start.startswith(b"#!TDV"):
        raise InputError(f"{path}: it is in Tecplot's binary format; export it as text")
    by_content = (name for mark, name in _BY_FIRST_BYTES.items() if start.startswith(mark))
    return _BY_SUFFIX.get(_suffix(path)) or next(by_content, None)


def text_format(text: str) -> str:
    start = text[:5000]
    return next((name for name, marks in _BY_TEXT.items() if re.search(marks, start)), "table")


def files_in_folder(folder: Path, unwanted: Collection[Path]) -> list[Path]:
    """Those of the commonest kind, or a list of VTK files; or else the DICOM files at any depth."""
    files = [path for path in folder.glob("[!.~]*") if path.is_file()]
    files = [path for path in files if path.resolve() not in unwanted]
    files = [path for path in files if not re.match("(?i)readme|licen[cs]e", path.name)]
    known = (*_BY_SUFFIX, *_TEXT_SUFFIXES)
    counts = Counter(_suffix(path) for path in files if _suffix(path) in known)
    scan = [
        path
        for path in folder.rglob("[!.]*")
        if path.is_file() and path.name.upper() != "DICOMDIR" and _is_dicom(path)
    ]
    if len(scan) >= max(counts.values(), default=0):
        return scan
    chosen = next((end for end in VTK_LISTS if end in counts), counts.most_common(1)[0][0])
    return [path for path in files if _suffix(path) == chosen]


def _is_dicom(path: Path) -> bool:
    return _BY_SUFFIX.get(_suffix(path)) == "dicom" or _first_bytes(path)[128:132] == b"DICM"


def _suffix(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def _first_bytes(path: Path) -> bytes:
    """Nothing if the file cannot be opened, which its reader then reports."""
    try:
        with path.open("rb") as file:
            return file.read(132)
    except OSError:
        return b""
