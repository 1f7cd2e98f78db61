"""The cells within a skin, with its names. The skin's own facets stay exactly as they are."""

from collections.abc import Callable

import gmsh
import numpy as np

from thermoflow.case.checks.places import Places
from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import (
    Indices,
    MeshArrays,
    Points,
    connected,
    find_rows,
    point_tree,
    row_keys,
    sides_of,
)
from thermoflow.geometry.importing.contents import rows_by_value
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.shaped.curves import chains
from thermoflow.geometry.shaped.gmsh_model import elements_of, node_positions, sized_by
from thermoflow.geometry.shaped.skin import OUTSIDE, Skin

_TRIANGLE = 2
_DELAUNAY, _HXT = 1, 10


def fill_skin(skin: Skin, sizes: Callable[[Points], Array], places: Places) -> MeshArrays:
    """Raises ValueError if Gmsh fails, or if its cells do not have just that skin."""
    dimension = skin.points.shape[1]
    with mesher.session():
        (_add_outline if dimension == 2 else _add_shell)(skin)
        with sized_by(sizes, dimension):
            mesher.generate(dimension)
        used, cells = np.unique(elements_of(dimension), return_inverse=True)
        if not len(used):
            raise ValueError(f"Gmsh makes no cells ({', '.join(mesher.complaints())})")
        points = node_positions()[used, :dimension]
    arrays = MeshArrays(points, cells.reshape(-1, dimension + 1))
    facets = np.sort(point_tree(points).query(skin.points)[1][skin.facets], axis=1)
    sides = find_rows(sides_of(arrays.cells), facets)
    outer = find_rows(arrays.facets, facets)
    is_whole = len(np.unique(sides[sides >= 0])) == len(facets) and (outer >= 0).all()
    if not is_whole or len(outer) != (skin.labels[:, 2] == OUTSIDE).sum():
        raise ValueError("Gmsh's cells do not fit the boundary, which may be in separate pieces")
    for name, patches in places.boundaries.items():
        arrays.boundaries[name] = np.isin(skin.labels[outer, 0], list(patches))
    regions = _regions(arrays.cells, sides, skin.labels)
    for name, patches in places.regions.items():
        arrays.regions[name] = np.isin(regions, list(patches))
    return arrays


def _add_outline(skin: Skin) -> None:
    """One surface within the outer loops, in which the edges between regions are embedded."""
    geo, is_outer = gmsh.model.geo, skin.labels[:, 2] == OUTSIDE
    for tag, point in enumerate(skin.points.tolist(), start=1):
        geo.addPoint(*point, 0, tag=tag)
    lines = np.array([geo.addLine(*ends) for ends in (skin.facets + 1).tolist()])
    for line in lines:
        geo.mesh.setTransfiniteCurve(line, 2)
    loops = list(chains(skin.facets[is_outer], ends=np.zeros(len(skin.points), dtype=bool)))
    loops.sort(key=lambda loop: -np.ptp(skin.points[loop[0]], axis=0).sum())
    wires = []
    for vertices, edges in loops:
        signs = np.where(skin.facets[is_outer][edges, 0] == vertices[:-1], 1, -1)
        wires.append(geo.addCurveLoop((signs * lines[is_outer][edges]).tolist()))
    surface = geo.addPlaneSurface(wires)
    geo.synchronize()
    gmsh.model.mesh.embed(1, lines[~is_outer].tolist(), 2, surface)


def _add_shell(skin: Skin) -> None:
    """One volume within the outer triangles, in which those between regions are embedded."""
    model, is_outer = gmsh.model, skin.labels[:, 2] == OUTSIDE
    outer = skin.facets[is_outer]
    pieces = connected(sides_of(outer), len(skin.points))[outer[:, 0]]
    shells = {model.addDiscreteEntity(2): outer[rows] for rows in rows_by_value(pieces).values()}
    model.mesh.addNodes(2, min(shells), np.arange(len(skin.points)) + 1, skin.points.ravel())
    for shell, triangles in shells.items():
        model.mesh.addElementsByType(shell, _TRIANGLE, [], triangles.ravel() + 1)
    volume = model.geo.addVolume([model.geo.addSurfaceLoop(list(shells))])
    model.geo.synchronize()
    if not is_outer.all():
        sheets = model.addDiscreteEntity(2)
        model.mesh.addElementsByType(sheets, _TRIANGLE, [], skin.facets[~is_outer].ravel() + 1)
        model.mesh.embed(2, [sheets], 3, volume)
    # HXT leaves the fewest slivers, but takes no sheets that meet one another or the shell.
    gmsh.option.setNumber("Mesh.Algorithm3D", _HXT if is_outer.all() else _DELAUNAY)


def _regions(cells: Indices, facet_at: Indices, labels: Indices) -> Indices:
    """The patch of each cell. `facet_at` gives the skin's facet at each side of each cell, or -1.

    The skin parts the cells into rooms. One on the boundary has the patch that its facets name,
    and one beyond a known room has the other patch of the facets between them.
    """
    keys, corners = row_keys(sides_of(cells)), cells.shape[1]
    order = np.argsort(keys)
    shared = np.diff(keys[order]) == 0
    pairs = np.column_stack([order[:-1][shared], order[1:][shared]])
    between = facet_at[pairs[:, 0]]
    rooms = connected(pairs[between < 0] // corners, len(cells))

    patches = np.full(rooms.max() + 1, OUTSIDE)
    (outer,) = np.nonzero((facet_at >= 0) & (labels[facet_at, 2] == OUTSIDE))
    patches[rooms[outer // corners]] = labels[facet_at[outer], 1]
    doors = rooms[pairs[between >= 0] // corners]
    sums = labels[between[between >= 0], 1:].sum(axis=1)
    while (patches == OUTSIDE).any():
        for near, far in (doors.T, doors.T[::-1]):
            leads_on = (patches[near] != OUTSIDE) & (patches[far] == OUTSIDE)
            patches[far[leads_on]] = sums[leads_on] - patches[near[leads_on]]
    return patches[rooms]
