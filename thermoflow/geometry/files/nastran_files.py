"""Nastran's bulk data. Each property's number names a boundary or a region."""

import re
from pathlib import Path

from thermoflow.geometry.files.faults import FileFault, unsupported
from thermoflow.geometry.files.gmsh_files import read_with_gmsh
from thermoflow.geometry.files.meshio_files import read_meshio
from thermoflow.geometry.files.text_files import copy_beside, file_text
from thermoflow.geometry.importing.contents import MeshContents

_KIND = "a Nastran file"
_CELL = re.compile(r"(?m)^C(?:TETRA|PYRAM?|PENTA|HEXA|TRIA[36R]|QUAD[48R]?)\b")


def read_nastran(path: Path, tag_array: str | None = None) -> MeshContents:
    """Both libraries pass over cards that they do not know, so the cells are counted."""
    text = file_text(path)
    if re.search(r"(?im)^INCLUDE\b", text):
        raise unsupported(_KIND, "INCLUDE", "write all its bulk data into one file")
    if "BEGIN BULK" not in text:
        text = f"BEGIN BULK\n{text}"
    data = f"{text}\nENDDATA\n".encode()
    listed = len(_CELL.findall(text))
    try:
        with copy_beside(path, data) as copy:
            contents = read_meshio(copy, tag_array, "nastran")
    except ValueError:
        contents = None
    if contents is None or _count(contents) < listed:
        contents = read_with_gmsh(path, _KIND, data)
    if (count := _count(contents)) < listed:
        raise FileFault(
            f"only {count:,} of its {listed:,} cells can be read; "
            "export it with linear cells, or as Gmsh's .msh or VTK's .vtu"
        )
    if re.search(r"(?m)^CORD[12][RCS]\b", text):
        contents.notes.append("its coordinate systems are left out, and all points taken as global")
    return contents


def _count(contents: MeshContents) -> int:
    return sum(len(block.corners) for block in contents.blocks if block.kind.dimension > 1)
