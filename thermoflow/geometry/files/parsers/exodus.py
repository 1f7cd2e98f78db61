"""Exodus II meshes, as Cubit and MOOSE write them: blocks, side sets and node sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.files.faults import damaged, reading, unsupported
from thermoflow.geometry.files.text_files import as_name, file_bytes
from thermoflow.geometry.importing import contents as kinds
from thermoflow.geometry.importing.contents import CellBlock, MeshContents, flat_kind, rows_by_value

# By the first three letters of a block's type.
_KINDS = {
    **dict.fromkeys(("SPH", "CIR"), kinds.POINT),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), kinds.LINE),
    **dict.fromkeys(("QUA", "SHE"), kinds.QUADRILATERAL),
    "TRI": kinds.TRIANGLE,
    "TET": kinds.TETRAHEDRON,
    "PYR": kinds.PYRAMID,
    "WED": kinds.PRISM,
    "HEX": kinds.HEXAHEDRON,
}
# For sides 1, 2 and so on of a solid, the places among its kind's faces.
_SIDES = {
    kinds.TETRAHEDRON: (1, 2, 3, 0),
    kinds.PYRAMID: (1, 2, 3, 4, 0),
    kinds.PRISM: (2, 3, 4, 0, 1),
    kinds.HEXAHEDRON: (2, 3, 4, 5, 0, 1),
}


def read_exodus(path: Path) -> MeshContents:
    """A block or a set that has no name is called by its number."""
    try:
        # From memory, netCDF notices that a file is cut short. From a disk it reads zeros.
        with (
            netCDF4.Dataset("exodus", memory=file_bytes(path)) as file,
            reading("a block or a set"),
        ):
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            return _contents(file)
    except (OSError, RuntimeError) as error:
        raise damaged(f"netCDF says: {getattr(error, 'strerror', None) or error}") from None


def _contents(file: Any) -> MeshContents:
    variables = file.variables
    axes = [variables[f"coord{axis}"][:] for axis in "xyz" if f"coord{axis}" in variables]
    if not axes and "coord" not in variables:
        raise unsupported("a netCDF file", "no Exodus mesh in it")
    contents, are_shells = MeshContents(np.transpose(axes or variables["coord"][:])), []
    for number, name, _ in _sets(file, "eb", "connect"):
        nodes = variables[f"connect{number}"]
        style = nodes.elem_type.upper()
        if (kind := _KINDS.get(style[:3])) is None:
            raise unsupported("an Exodus mesh", f"cells of type {style}", "mesh it with tetrahedra")
        if style.startswith("SHE") and nodes.shape[1] < 4:
            kind = flat_kind(nodes.shape[1])
        contents.add(kind, nodes[:] - 1, [name])
        are_shells.append("SHELL" in style)
    blocks = list(contents.blocks)
    side_sets = {}
    for number, name, _ in _sets(file, "ss", "elem_ss"):
        pairs = [variables[f"elem_ss{number}"][:], variables[f"side_ss{number}"][:]]
        side_sets[number, name] = np.transpose(pairs).astype(np.int64) - 1
    _add_sides(contents, blocks, are_shells, side_sets)
    for number, name, is_named in _sets(file, "ns", "node_ns"):
        contents.node_sets[name] = variables[f"node_ns{number}"][:].astype(np.int64) - 1
        if is_named:
            contents.late_names.discard(name)
        else:
            contents.late_names.add(name)
    contents.late_names |= {*contents.names(contents.dimension - 1)} - contents.node_sets.keys()
    return contents


def _sets(file: Any, family: str, members: str) -> Iterator[tuple[int, str, bool]]:
    """For each set of a family that is not empty: its place from 1, its name, and if it had one."""
    variables = file.variables
    ids, names = (variables.get(f"{family}_{key}", np.zeros(0))[:] for key in ("prop1", "names"))
    ends = (key.removeprefix(members) for key in variables if key.startswith(members))
    for number in sorted(int(end) for end in ends if end.isdigit()):
        name = as_name(names[number - 1 : number].tobytes().partition(b"\0")[0]).strip()
        yield number, name or str(ids[number - 1] if number <= len(ids) else number), bool(name)


def _add_sides(
    contents: MeshContents,
    blocks: list[CellBlock],
    are_shells: list[bool],
    side_sets: dict[tuple[int, str], Indices],
) -> None:
    """A side set has rows of an element, counted through all blocks, and one of its sides."""
    firsts = np.cumsum([0, *(len(block.corners) for block in blocks)])
    everyone = np.concatenate([np.zeros((0, 2), dtype=np.int64), *side_sets.values()])
    if everyone.min(initial=0) < 0 or everyone[:, 0].max(initial=0) >= firsts[-1]:
        raise IndexError(firsts)
    for block, is_shell, first in zip(blocks, are_shells, firsts, strict=False):
        kind = block.kind
        faces = [kind.faces[k] for k in _SIDES.get(kind, range(len(kind.faces)))]

        # A shell's first two sides are its own faces. A triangle in space may count as one.
        if kind.dimension < 3 and (
            is_shell or (_in_block(everyone, first, block)[:, 1] >= len(faces)).any()
        ):
            faces = [tuple(range(kind.corners))] * 2 + faces
        for (_, name), pairs in side_sets.items():
            elements, sides = _in_block(pairs, first, block).T
            for side, rows in rows_by_value(sides).items():
                corners = block.corners[elements[rows]][:, faces[side]]
                contents.add(flat_kind(corners.shape[1]), corners, [name])


def _in_block(pairs: Indices, first: int, block: CellBlock) -> Indices:
    """The rows of a side set that are in a block, with their elements counted from its first."""
    own = pairs - np.array([first, 0])
    return own[(own[:, 0] >= 0) & (own[:, 0] < len(block.corners))]
