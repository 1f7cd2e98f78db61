"""A file's contents as a mesh, with an account of whatever was changed or left out.

Faults are repaired where that is safe. Otherwise ValueError is raised.
"""

import unicodedata
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from thermoflow.geometry.arrays import (
    Indices,
    Mask,
    MeshArrays,
    Points,
    describe,
    find_rows,
    merge_coincident,
    point_tree,
    row_keys,
    sides_of,
)
from thermoflow.geometry.importing import cutting
from thermoflow.geometry.importing.contents import (
    QUADRILATERAL,
    SAME_VERTEX,
    CellBlock,
    CellKind,
    MeshContents,
    flat_axis,
    some_of,
)
from thermoflow.geometry.importing.inner_groups import InnerFacets, inner_note
from thermoflow.geometry.importing.node_sets import facets_of_node_sets
from thermoflow.geometry.soundness import are_convex, note_slits, refuse_bad_cells

# Programs that tag every facet give this to the ones that have no name, inside the mesh too.
UNTAGGED = "0"


@dataclass
class ImportedMesh:
    """A mesh, with those facts of its file whose use depends on the case."""

    arrays: MeshArrays
    former: dict[str, Mask] | None = None
    """Its boundaries as older releases named them, if those differ."""
    periods: list[Points] = field(default_factory=list)
    """Those of `MeshContents`, as shares of the mesh's size along each axis."""
    hidden: set[str] = field(default_factory=set)


def assemble(contents: MeshContents) -> ImportedMesh:
    """The order of a cell's corners does not matter, so a mirrored cell is no fault."""
    contents.check()
    if (dimension := contents.dimension) < 2:
        raise ValueError("it has no triangles or tetrahedra, nor other cells; export the cells too")
    notes = list(dict.fromkeys(contents.notes))
    same = np.arange(len(contents.points))
    if contents.weld:
        same = merge_coincident(contents.points, contents.weld * np.ptp(contents.points, 0).max())
    ranks = cutting.vertex_ranks(contents.points)
    blocks = _cells_by_kind(contents, same)
    points, cells, regions = _simplices(contents.points, blocks, ranks, notes)

    used = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)))
    axes = [0, 1, 2] if dimension == 3 else _plane(points[used], notes)
    numbers = _vertex_numbers(points, used)
    arrays = MeshArrays(points[used][:, axes], numbers[cells], {}, regions, notes)
    numbers = numbers[same]
    if any(block.kind == QUADRILATERAL for block in blocks):
        _keep_quadrilaterals(arrays, [numbers[block.corners] for block in blocks])
    refuse_bad_cells(arrays)
    note_slits(arrays)

    _name_facets(arrays, _facet_sets(contents, ranks), numbers, contents.points[:, axes])
    former = _former_names(arrays, contents)
    _name_by_nodes(arrays, contents, numbers, former)
    for lower in range(dimension - 1):
        if names := contents.names(lower):
            kind = ("points", "lines")[lower]
            notes.append(f"sets of {kind} are no boundaries, and are left out: {some_of(names)}")
    sizes = np.ptp(arrays.points, axis=0)
    return ImportedMesh(
        arrays,
        None if former.keys() == arrays.boundaries.keys() and not contents.aliases else former,
        [period[axes] / sizes for period in contents.periods],
        contents.hidden & regions.keys(),
    )


def plane_note(axis: int) -> str:
    """What to tell of a 2D shape that is flat along x or y."""
    renamed = ("y and z are the case's x and y", "z is the case's y")[axis]
    return f"it lies in the {('y-z', 'x-z')[axis]} plane, so its {renamed}"


def _plane(points: Points, notes: list[str]) -> list[int]:
    if (flat := flat_axis(points)) is None:
        raise ValueError(
            "it has no solid cells, and its triangles lie in no coordinate plane; "
            "add a Physical Volume and mesh in 3D, or turn a flat mesh into the x-y plane"
        )
    if flat != 2:
        notes.append(plane_note(flat))
    return [axis for axis in range(3) if axis != flat]


def _composed(name: str) -> str:
    """Case files are read with their accents composed."""
    return unicodedata.normalize("NFC", name)


def _cells_by_kind(contents: MeshContents, same: Indices) -> list[CellBlock]:
    """Each cell once. Files repeat a cell for each set that it is in, or each piece it borders."""
    kinds: dict[CellKind, list[CellBlock]] = defaultdict(list)
    dimension = contents.dimension
    for block in contents.blocks:
        if block.kind.dimension == dimension and len(block.corners):
            kinds[block.kind].append(block)
    merged = []
    for kind, blocks in kinds.items():
        corners = same[np.concatenate([block.corners for block in blocks])]
        keys = row_keys(np.sort(corners, axis=1))
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        sets, start = defaultdict(list), 0
        for block in blocks:
            for name, rows in block.sets.items():
                sets[_composed(name)].append(numbers[start + rows])
            start += len(block.corners)
        merged.append(CellBlock(kind, corners[first], {n: np.hstack(s) for n, s in sets.items()}))
    return merged


def _simplices(
    points: Points, blocks: list[CellBlock], ranks: Indices, notes: list[str]
) -> tuple[Points, Indices, dict[str, Mask]]:
    """The points with any that cutting adds, the simplices, and the regions."""
    cells, parents, solids, pieces = [], [], {}, 0
    for block in blocks:
        kind, rows = block.kind, np.arange(len(block.corners))
        if kind.corners == kind.dimension + 1:
            simplices = np.sort(block.corners, axis=1)
        elif kind.dimension == 3:
            points, simplices, rows = cutting.cut_solids(points, kind, block.corners, ranks)
            solids[kind.plural], pieces = len(block.corners), pieces + len(simplices)
        else:
            simplices, rows = triangles_of(block.corners), np.tile(rows, kind.corners - 2)
            whole = cutting.is_whole(simplices)
            simplices, rows = simplices[whole], rows[whole]
        cells.append(simplices)
        parents.append(rows)
    if solids:
        notes.append(cutting.cutting_note(solids, pieces))
    if polygons := sum(len(block.corners) for block in blocks if block.kind.plural == "polygons"):
        notes.append(f"its {polygons:,} polygons are cut into triangles")
    regions = {}
    for name in dict.fromkeys(name for block in blocks for name in block.sets):
        masks = [np.zeros(len(block.corners), dtype=bool) for block in blocks]
        for mask, block in zip(masks, blocks, strict=True):
            mask[block.sets.get(name, [])] = True
        if (region := np.hstack([m[rows] for m, rows in zip(masks, parents, strict=True)])).any():
            regions[name] = region
    return points, np.concatenate(cells), regions


def triangles_of(polygons: Indices) -> Indices:
    """Fans from the first corners: the first triangle of each polygon, then the second of each."""
    return np.concatenate([polygons[:, [0, k, k + 1]] for k in range(1, polygons.shape[1] - 1)])


def _keep_quadrilaterals(arrays: MeshArrays, blocks: list[Indices]) -> None:
    """Firedrake takes one kind of cell, so a mixed mesh stays cut into triangles."""
    if len(blocks) == 1 and are_convex(arrays.points[blocks[0]]):
        arrays.quadrilaterals = blocks[0]
    else:
        arrays.notes.append("not all its cells are convex quadrilaterals, so those are cut in two")


def _vertex_numbers(points: Points, used: Indices) -> Indices:
    """Each point's number in the mesh, or -1. Some programs give facets copies of the vertices."""
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    if len(spare := np.flatnonzero(numbers < 0)):
        reach = SAME_VERTEX * np.ptp(points[used], axis=0).max()
        gaps, nearest = point_tree(points[used]).query(points[spare], distance_upper_bound=reach)
        numbers[spare] = np.where(np.isfinite(gaps), nearest, -1)
    return numbers


def _facet_sets(contents: MeshContents, ranks: Indices) -> dict[str, Indices]:
    """The simplices in each set of facets. Those in no set are under the empty name."""
    found, dimension = defaultdict(list), contents.dimension
    for block in contents.blocks:
        if block.kind.dimension == dimension - 1:
            facets = cutting.fans(block.corners, ranks) if dimension == 3 else block.corners
            for name, rows in (block.sets or {"": np.arange(len(facets))}).items():
                simplices = facets[rows].reshape(-1, dimension)
                found[_composed(name)].append(simplices[cutting.is_whole(simplices)])
    order = dict.fromkeys([*map(_composed, contents.order), *found])
    return {name: np.concatenate(found[name]) for name in order if name in found}


def _name_facets(
    arrays: MeshArrays, sets: dict[str, Indices], numbers: Indices, points: Points
) -> None:
    if not sets:
        return
    # Shifted by 1, since a corner that is no vertex has the number -1.
    members = np.sort(numbers[np.concatenate(list(sets.values()))], axis=1) + 1
    outer = find_rows(members, arrays.facets + 1)
    loose = outer < 0
    if loose.any():
        loose[loose] = find_rows(members[loose], sides_of(arrays.cells) + 1) < 0
    ends = np.cumsum([len(facets) for facets in sets.values()])[:-1]
    inner_facets = InnerFacets(arrays)
    for (name, facets), found, lost, own in zip(
        sets.items(), *(np.split(rows, ends) for rows in (outer, loose, members)), strict=True
    ):
        group = f"the group '{name}'" if name else "no group"
        if lost.any():
            arrays.notes.append(
                f"{lost.sum()} of the {len(facets)} facets in {group} border no cell, "
                f"the first near {describe(points[facets[lost][0]])}; they are left out"
            )
        if name and (found >= 0).any():
            arrays.boundaries[name] = (
                np.bincount(found + 1, minlength=len(arrays.facets) + 1)[1:] > 0
            )
        if name in ("", UNTAGGED) or not (inner := (found < 0) & ~lost).any():
            continue
        if name in arrays.boundaries:
            arrays.notes.append(
                f"{inner.sum()} of the {len(facets)} facets in {group} lie inside the mesh; "
                "they are left out"
            )
        elif sides := inner_facets.sides_of_group(own[inner] - 1):
            arrays.interfaces[name] = sides
        else:
            arrays.notes.append(inner_note(name))


def _former_names(arrays: MeshArrays, contents: MeshContents) -> dict[str, Mask]:
    late = {*map(_composed, contents.late_names)}
    former = {name: mask for name, mask in arrays.boundaries.items() if name not in late}
    for alias, names in contents.aliases.items():
        if masks := [arrays.boundaries[name] for name in names if name in arrays.boundaries]:
            former[alias] = np.any([former.get(alias, masks[0]), *masks], axis=0)
    return former


def _name_by_nodes(
    arrays: MeshArrays, contents: MeshContents, numbers: Indices, former: dict[str, Mask]
) -> None:
    """Add the boundaries that sets of nodes mark, also to the former ones if those had no other."""
    sets, were_read = {}, not former
    for name, nodes in contents.node_sets.items():
        inside = np.bincount(numbers[nodes] + 1, minlength=len(arrays.points) + 1)[1:] > 0
        region = arrays.regions.get(name := _composed(name))
        if not inside[arrays.cells if region is None else arrays.cells[region]].all():
            sets[name] = inside  # Otherwise it is the nodes of a volume.
    found = facets_of_node_sets(arrays, sets)
    for name, mask in found.items():
        if were_read and name not in contents.late_names and not mask.all():
            former[name] = mask
        # Abaqus adds to the set of a face's nodes one of the cells that touch it.
        arrays.regions.pop(name, None)
        if not np.array_equal(arrays.boundaries.setdefault(name, mask), mask):
            arrays.boundaries[f"nodes_{name}"] = mask
    if left := [name for name in sets if name not in found]:
        arrays.notes.append(f"sets of nodes that span no facet are left out: {some_of(left)}")
