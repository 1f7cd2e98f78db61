"""XDMF meshes with any number of grids, as FEniCS writes a mesh and then its tags."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.files.faults import FileFault, damaged, reading, unsupported
from thermoflow.geometry.files.tag_arrays import name_by_tags
from thermoflow.geometry.files.text_files import file_bytes, real_numbers
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import CellKind, MeshContents, rows_by_value

# By the first letters of a topology's type.
_KINDS = {
    "polyvertex": kinds.POINT,
    "polyline": kinds.LINE,
    "edge": kinds.LINE,
    "tri": kinds.TRIANGLE,
    "quad": kinds.QUADRILATERAL,
    "tet": kinds.TETRAHEDRON,
    "pyramid": kinds.PYRAMID,
    "wedge": kinds.PRISM,
    "hex": kinds.HEXAHEDRON,
}
# In a mixed topology, each cell begins with one of these numbers. The first three state their size.
_MIXED = {
    4: (kinds.TRIANGLE, 3),
    5: (kinds.QUADRILATERAL, 4),
    6: (kinds.TETRAHEDRON, 4),
    7: (kinds.PYRAMID, 5),
    8: (kinds.PRISM, 6),
    9: (kinds.HEXAHEDRON, 8),
    34: (kinds.LINE, 3),
    35: (kinds.QUADRILATERAL, 9),
    36: (kinds.TRIANGLE, 6),
    37: (kinds.QUADRILATERAL, 8),
    38: (kinds.TETRAHEDRON, 10),
    39: (kinds.PYRAMID, 13),
    40: (kinds.PRISM, 15),
    41: (kinds.PRISM, 18),
    48: (kinds.HEXAHEDRON, 20),
    50: (kinds.HEXAHEDRON, 27),
}
_SIZED = (1, 2, 3)
_AN_XDMF_FILE = "an XDMF file"


def read_xdmf(path: Path, tag_array: str | None = None) -> MeshContents:
    """Of a series in time it takes the first. A grid with no points of its own has the first's."""
    root = _root(path)
    grids = [grid for grid in _grids(root) if grid.find("Topology") is not None]
    if not grids or (usual := root.find(".//Geometry[DataItem]")) is None:
        raise FileFault("it holds no mesh; give the file that does")
    names = {
        (int(entry.text or 0), int(entry.get("dim", 0))): [entry.get("key", "")]
        for information in root.iter("Information")
        if (information.text or "").strip().startswith("<main>")
        for entry in ElementTree.fromstring((information.text or "").strip())
    }
    contents = MeshContents(np.zeros((0, 3)))
    for grid in grids:
        with reading(f"the grid '{grid.get('Name', '')}'"):
            geometry, topology = grid.find("Geometry[DataItem]"), grid.find("Topology[DataItem]")
            if topology is None:  # It only refers to another grid's.
                topology = next(iter(root.findall(".//Topology[DataItem]")), grid)
            piece = MeshContents(_points(usual if geometry is None else geometry, path))
            sources = _add_cells(piece, topology, path)
            piece.check()
            arrays = {
                attribute.get("Name", ""): _values(attribute.findall("DataItem")[0], path)
                for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]")
            }
            parts = {name: [values[rows] for rows in sources] for name, values in arrays.items()}
        name_by_tags(piece, parts, tag_array if tag_array in parts else None, names)
        for name in {*piece.names(piece.dimension)} & {*contents.names(piece.dimension)}:
            if geometry is None or geometry is usual:  # Other tags of the same mesh, and no piece.
                for block in (block for block in piece.blocks if name in block.sets):
                    block.sets[f"{grid.get('Name')}_{name}"] = block.sets.pop(name)
        if grid.find("Set") is not None:
            piece.notes.append("its <Set> entries are left out; write them as an array over cells")
        contents.extend(piece)
    return contents


def highest_dimension(path: Path) -> int | None:
    """That of a file's cells, without reading them. None if it is not plain to see."""
    try:
        shapes = [_kind(topology) for topology in _root(path).iter("Topology") if len(topology)]
    except (FileFault, OSError):
        return None
    return max((kind.dimension for kind in shapes), default=None)


def _root(path: Path) -> Element:
    try:
        return ElementTree.fromstring(file_bytes(path))
    except ElementTree.ParseError as error:
        raise damaged(f"it is no whole XML: {error}") from None


def _grids(parent: Element) -> Iterator[Element]:
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    for child in children[: 1 if parent.get("CollectionType") == "Temporal" else None]:
        yield child
        yield from _grids(child)


def _points(geometry: Element, path: Path) -> np.ndarray:
    style = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
    items = [_values(item, path).astype(float) for item in geometry.findall("DataItem")]
    if style.upper() in ("X_Y", "X_Y_Z"):
        return np.column_stack([item.ravel() for item in items])
    if style.upper() not in ("XY", "XYZ"):
        raise unsupported(_AN_XDMF_FILE, f"a geometry of type {style}")
    return items[0].reshape(-1, items[0].shape[-1] if items[0].shape[1:] == (3,) else len(style))


def _style(topology: Element) -> str:
    return topology.get("TopologyType") or topology.get("Type") or ""


def _kind(topology: Element) -> CellKind:
    style = _style(topology).lower()
    if style == "polygon":
        return kinds.flat_kind(int(topology.get("NodesPerElement", 3)))
    if (kind := next((k for start, k in _KINDS.items() if style.startswith(start)), None)) is None:
        raise unsupported(_AN_XDMF_FILE, f"a topology of type {_style(topology)}")
    return kind


def _add_cells(contents: MeshContents, topology: Element, path: Path) -> list[Indices]:
    """Add the blocks, and give each one's places among the topology's cells."""
    nodes = _values(topology.findall("DataItem")[0], path).astype(np.int64)
    if _style(topology).lower() != "mixed":
        kind = _kind(topology)
        if nodes.ndim == 1:
            stated = topology.get("NodesPerElement") or re.sub(r"\D", "", _style(topology))
            nodes = nodes.reshape(-1, int(stated or kind.corners))
        contents.add(kind, nodes[:, range(kind.corners)] - int(topology.get("BaseOffset", 0)))
        return [np.arange(len(nodes))]
    nodes, position, starts, shapes, known = nodes.ravel(), 0, [], [], dict[CellKind, int]()
    while position < len(nodes):
        if (number := nodes.item(position)) in _SIZED:
            position += 1
            size = max(nodes.item(position), 1)
            kind = kinds.flat_kind(min(size, number) if number < 3 else size)
        elif number in _MIXED:
            kind, size = _MIXED[number]
        else:
            raise unsupported(_AN_XDMF_FILE, f"cells of type {number}")
        starts.append(position + 1)
        shapes.append(known.setdefault(kind, len(known)))
        position += 1 + size
    sources = list(rows_by_value(np.array(shapes)).values())
    for kind, rows in zip(known, sources, strict=True):
        contents.add(kind, nodes[np.array(starts)[rows, None] + np.arange(kind.corners)])
    return sources


def _values(item: Element, path: Path) -> np.ndarray:
    if item.get("ItemType", "Uniform") != "Uniform" or "Reference" in item.attrib:
        raise unsupported(_AN_XDMF_FILE, "data that are computed or borrowed from other entries")
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    text, form = (item.text or "").strip(), item.get("Format", "XML")
    style = item.get("NumberType") or item.get("DataType") or "Float"
    letter = {"Float": "f", "Int": "i", "Char": "i"}.get(style, "u")
    if form == "XML":
        return real_numbers(text).astype(float if letter == "f" else np.int64).reshape(shape)
    name, _, key = text.rpartition(":") if form == "HDF" else (text, "", "")
    if not (file := path.parent / name).is_file():
        raise FileFault(f"its numbers are in {name}, which is missing; put that beside it")
    if form != "HDF":
        order = ">" if item.get("Endian") == "Big" else "<"
        size = 1 if style.endswith("Char") else item.get("Precision", 4)
        count, skipped = int(np.prod(shape)), int(item.get("Seek", 0))
        return np.fromfile(file, f"{order}{letter}{size}", count, offset=skipped).reshape(shape)
    try:
        with h5py.File(file, "r") as data:
            return np.asarray(data[key])
    except OSError:
        raise damaged(f"{name} is no whole HDF5 file") from None
