"""The formats that only meshio reads, with whatever groups they carry."""

import io
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np

from thermoflow.geometry.files.faults import unread, unsupported
from thermoflow.geometry.files.tag_arrays import name_by_tags
from thermoflow.geometry.files.text_files import file_bytes, in_utf8, suffix_of
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import CellKind, MeshContents

_KINDS = {
    "vertex": kinds.POINT,
    "line": kinds.LINE,
    "triangle": kinds.TRIANGLE,
    "quad": kinds.QUADRILATERAL,
    "tetra": kinds.TETRAHEDRON,
    "pyramid": kinds.PYRAMID,
    "wedge": kinds.PRISM,
    "hexahedron": kinds.HEXAHEDRON,
}


def knows(path: Path) -> bool:
    return suffix_of(path) in meshio.extension_to_filetypes


def read_meshio(path: Path, tag_array: str | None = None, form: str | None = None) -> MeshContents:
    """`form` is meshio's name for the format, which by default follows from the suffix."""
    form = form or meshio.extension_to_filetypes[suffix_of(path)][0]
    if form == "tecplot" and len(re.findall(rb"(?im)^\s*ZONE\b", file_bytes(path))) > 1:
        raise unsupported("a Tecplot file", "several zones")  # meshio would stop after the first.
    mesh, complaints = _read(path, form)
    if np.ndim(mesh.points) != 2 or not len(mesh.points):
        raise unread("meshio", f"a mesh in its format '{form}'", "it finds no points")
    contents = MeshContents(mesh.points, notes=[f"meshio warns: {text}" for text in complaints])
    for block in mesh.cells:
        contents.add(_kind(block, form), block.data)
    contents.check()
    sets = {name: rows for name, rows in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    for name, members in sets.items():
        for block, rows in zip(contents.blocks, members, strict=False):
            if rows is not None:
                block.sets[name] = np.asarray(rows, dtype=np.int64)
    if tag_array or not sets:
        name_by_tags(contents, mesh.cell_data, tag_array, _tag_names(mesh))
    contents.node_sets = {
        n: np.asarray(nodes, dtype=np.int64) for n, nodes in mesh.point_sets.items()
    }
    _add_node_families(contents, mesh)
    return contents


def _read(path: Path, form: str) -> tuple[meshio.Mesh, list[str]]:
    """The mesh, and the reader's warnings."""
    printed = io.StringIO()
    with in_utf8(path) as legible, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            # On a file that it cannot read, meshio prints and exits, or raises whatever comes up.
            with redirect_stdout(printed), redirect_stderr(printed):
                mesh = meshio.read(legible, form)
        except (Exception, SystemExit) as error:
            said = printed.getvalue().partition("Error:")[0]
            reason = said if isinstance(error, SystemExit) else f"{type(error).__name__}: {error}"
            reason = reason.replace(str(legible), path.name).strip() or "it gives no reason"
            raise unread("meshio", f"a mesh in its format '{form}'", reason) from None
    texts = re.split(r"\b(?:Warning|Info):", printed.getvalue())
    texts += [str(warning.message) for warning in caught if warning.category is UserWarning]
    return mesh, [" ".join(text.split()) for text in texts if text.strip()]


def _kind(block: meshio.CellBlock, form: str) -> CellKind:
    if block.type.startswith("polygon"):
        return kinds.flat_kind(block.data.shape[1])
    if (kind := _KINDS.get(block.type.rstrip("0123456789"))) is None:
        cure = "mesh it with tetrahedra, prisms, pyramids or hexahedra"
        raise unsupported(f"a mesh in the format '{form}'", f"cells of type '{block.type}'", cure)
    return kind


def _tag_names(mesh: meshio.Mesh) -> dict[tuple[int, int], list[str]]:
    names = {
        tuple(value.tolist()): [name]
        for name, value in mesh.field_data.items()
        if isinstance(value, np.ndarray) and value.shape == (2,)
    }
    families = getattr(mesh, "cell_tags", {})  # Salome's, in which a number has several names.
    return names | {
        (n, dimension): group for n, group in families.items() for dimension in range(4)
    }


def _add_node_families(contents: MeshContents, mesh: meshio.Mesh) -> None:
    """Salome's groups of nodes."""
    for number, names in getattr(mesh, "point_tags", {}).items():
        nodes = np.flatnonzero(mesh.point_data.get("point_tags", np.zeros(0)) == number)
        for name in names:
            contents.node_sets[name] = np.append(contents.node_sets.get(name, nodes[:0]), nodes)
            if name not in contents.names(contents.dimension - 1):
                contents.late_names.add(name)
