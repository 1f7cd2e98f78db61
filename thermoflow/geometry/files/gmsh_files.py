"""Meshes that Gmsh reads best: its own, and those of CGNS, I-DEAS and Nastran."""

import re
import tempfile
from pathlib import Path

import gmsh

from thermoflow.geometry.files.faults import FileFault, damaged, unread
from thermoflow.geometry.files.text_files import file_bytes, narrow_bytes, suffix_of
from thermoflow.geometry.importing.contents import MeshContents
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.extraction import model_contents


def read_msh(path: Path) -> MeshContents:
    # Gmsh runs whatever it does not recognise as a script, so it gets the file from its header on.
    data = narrow_bytes(path).lstrip()
    if not data.startswith((b"$MeshFormat", b"$NOD", b"$Comments", b"$PhysicalNames")):
        raise FileFault(
            "it is neither Gmsh's nor Fluent's mesh, nor named as a .geo script; export it again"
        )
    is_text = not re.match(rb"\$MeshFormat\s+\S+\s+1", data)
    if is_text:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not re.search(rb"\$End\w+\s*$|\$ENDELM\s*$", data[-100:].rstrip(b"\x1a")):
        raise damaged("its last section has no end")
    try:
        return _opened(data, ".msh", path.name, by_entity=False)
    except ValueError as error:
        if isinstance(error, FileFault):
            raise
        if "version" in str(error):
            cure = "save it in version 4.1 or 2.2"
            raise FileFault(f"Gmsh does not read its own format ({error}); {cure}") from None
        raise damaged(f"Gmsh says: {error}") from None


def read_with_gmsh(path: Path, kind: str, data: bytes | None = None) -> MeshContents:
    """A file whose suffix Gmsh knows. If it has no groups, its numbered parts serve as those."""
    suffix = {".nas": ".bdf", ".fem": ".bdf"}.get(suffix_of(path), suffix_of(path))
    try:
        return _opened(data or file_bytes(path), suffix, path.name, by_entity=True)
    except ValueError as error:
        raise unread("Gmsh", kind, str(error)) from None


def _opened(data: bytes, suffix: str, name: str, by_entity: bool) -> MeshContents:
    """Gmsh gets a lone copy, since it would also run a FILE.opt that lay beside the original."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / f"mesh{suffix}").write_bytes(data)
        try:
            with mesher.session(), mesher.silence():
                gmsh.open(str(copy))
                contents = model_contents(by_entity=by_entity)
                warnings = [text.replace(str(copy), name) for text in mesher.complaints()]
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), name)) from None
    if contents.dimension < 2:
        raise FileFault(
            "it has no triangles or tetrahedra; Gmsh saves only physical groups, "
            "so add a Physical Surface or Volume"
        )
    contents.notes += [f"Gmsh warns: {text}" for text in warnings]
    return contents
