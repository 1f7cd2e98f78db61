"""The XML meshes of legacy FEniCS, and the files of markers that go with them."""

from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from thermoflow.geometry.arrays import Indices, row_keys
from thermoflow.geometry.files.faults import FileFault, damaged, reading, unsupported
from thermoflow.geometry.files.text_files import file_bytes, suffix_of
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import CellKind, MeshContents, flat_kind, rows_by_value

_KINDS = {
    "interval": kinds.LINE,
    "triangle": kinds.TRIANGLE,
    "quadrilateral": kinds.QUADRILATERAL,
    "tetrahedron": kinds.TETRAHEDRON,
    "hexahedron": kinds.HEXAHEDRON,
}
# DOLFIN lists the corners of squares and cubes row by row.
_ORDERS = {kinds.QUADRILATERAL: [0, 1, 3, 2], kinds.HEXAHEDRON: [0, 1, 3, 2, 4, 5, 7, 6]}
# An entity that was never marked has the largest number that its type can hold.
_UNSET = 2**31 - 1


@dataclass
class _Markers:
    """Rows of a cell, its local entity and a value; or of an entity's number, -1 and a value."""

    dimension: int
    rows: "array[int]" = field(default_factory=lambda: array("q"))


class _Document:
    """What one file holds. It is read as a stream, since a tree of it would fill the memory."""

    def __init__(self, path: Path) -> None:
        self.vertices, self.cells = array("d"), array("q")
        self.kind: CellKind | None = None
        self.markers: list[_Markers] = []
        self._root, self._marking = "", False
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        try:
            with reading("an entry"):
                parser.Parse(file_bytes(path), True)
        except expat.ExpatError as error:
            raise damaged(f"{path.name} is no whole XML: {error}") from None

    def _start(self, tag: str, keys: Mapping[str, str]) -> None:
        self._root = self._root or tag
        if self._root != "dolfin":
            raise unsupported("an XML file", f"<{self._root}> in place of FEniCS's <dolfin>")
        if tag == "vertex":
            self.vertices.extend(float(keys.get(key, 0)) for key in ("index", "x", "y", "z"))
        elif kind := _KINDS.get(tag):
            self.kind = kind
            self.cells.append(int(keys["index"]))
            self.cells.extend(int(keys[f"v{corner}"]) for corner in range(kind.corners))
        elif tag in ("mesh_function", "meshfunction", "mesh_value_collection", "data"):
            self._marking = "dim" in keys
            if self._marking:
                self.markers.append(_Markers(int(keys["dim"])))
        elif tag in ("entity", "value") and self._marking:
            value = float({"true": "1", "false": "0"}.get(keys["value"], keys["value"]))
            if not value.is_integer():  # It is a field, such as a conductivity.
                self._marking = False
                self.markers.pop()
                return
            place = keys["index"] if tag == "entity" else keys["cell_index"]
            row = int(place), int(keys.get("local_entity", -1)), int(min(value, _UNSET))
            self.markers[-1].rows.extend(row)


def read_dolfin(path: Path, marker_files: Sequence[Path]) -> MeshContents:
    """Each value of the markers names a set. If two files share one, the later gets a prefix."""
    document = _Document(path)
    if (kind := document.kind) is None:
        raise FileFault("it holds no mesh; if it has markers, give the mesh that they are on")
    with reading("the list of vertices or cells"):
        vertices = _in_order(np.reshape(document.vertices, (-1, 4)))
        cells = _in_order(np.reshape(document.cells, (-1, 1 + kind.corners)))
    contents = MeshContents(vertices)
    contents.add(kind, cells[:, _ORDERS[kind]] if kind in _ORDERS else np.sort(cells, axis=1))
    contents.check()
    for file in (path, *marker_files):
        other = document if file == path else _Document(file)
        label = file.name.lower().partition(suffix_of(file))[0].rpartition("_")[2]
        for markers in other.markers if other is document or other.kind is None else ():
            if markers.rows and (problem := _add_markers(contents, markers, label)):
                contents.notes.append(f"the markers in {file.name} are left out, as {problem}")
    contents.late_names = {*contents.names(kind.dimension - 1)}
    return contents


def _in_order(table: np.ndarray) -> np.ndarray:
    """The rows by the numbers in their first column, without it."""
    table = table[np.argsort(table[:, 0])]
    if not len(table) or (table[:, 0] != np.arange(len(table))).any():
        raise ValueError(len(table))
    return table[:, 1:]


def _add_markers(contents: MeshContents, markers: _Markers, label: str) -> str | None:
    """Add their sets, or tell why they cannot be used."""
    mesh, (places, locals_, values) = contents.blocks[0], np.reshape(markers.rows, (-1, 3)).T
    dimension, cells = mesh.kind.dimension, mesh.corners
    if markers.dimension == dimension:
        entities = cells
    elif markers.dimension == dimension - 1 and mesh.kind not in _ORDERS:
        # Facet k of a cell lacks its vertex k.
        sides = np.stack([np.delete(cells, k, axis=1) for k in range(dimension + 1)], axis=1)
        entities = sides.reshape(-1, dimension)
        if locals_[0] >= 0:
            places = places * (dimension + 1) + locals_
        else:
            entities = _numbered_facets(entities, places, values)
    else:
        return "they are on neither the cells nor the facets of simplices"
    is_complete = locals_[0] >= 0 or len(places) == len(entities)
    if not is_complete or places.min() < 0 or places.max() >= len(entities):
        return "they belong to a mesh of another size"
    taken = contents.names(markers.dimension)
    kind = mesh.kind if markers.dimension == dimension else flat_kind(dimension)
    for value, rows in rows_by_value(values).items():
        if value != _UNSET:
            name = f"{label}_{value}" if str(value) in taken else str(value)
            contents.add(kind, entities[places[rows]], [name])
    return None


def _numbered_facets(sides: Indices, places: Indices, values: Indices) -> Indices:
    """The facets in the order of DOLFIN's numbers, which a file does not state.

    Its later versions sort them, and its earlier ones count them as they come up in the cells.
    The right order is the one in which more of the inner facets have one value, which is mostly 0.
    """
    _, first, counts = np.unique(row_keys(sides), return_index=True, return_counts=True)
    if len(places) != len(first) or places.min() < 0 or places.max() >= len(first):
        return sides[first]

    def agreement(order: Indices) -> tuple[int, int]:
        inner = values[counts[order[places]] > 1]
        return np.unique(inner, return_counts=True)[1].max(initial=0), (inner == 0).sum()

    return sides[first[max(np.arange(len(first)), np.argsort(first), key=agreement)]]
