"""New triangles on the faces of a 3D skin. Gmsh maps each onto discs, and meshes those."""

from itertools import pairwise

import gmsh
import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import (
    Indices,
    Mask,
    Points,
    area_vectors,
    connected,
    find_rows,
    merge_coincident,
    row_keys,
    sides_of,
)
from thermoflow.geometry.importing.contents import rows_by_value
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.surface import orient
from thermoflow.geometry.shaped.curves import SHARP, kinks, stations
from thermoflow.geometry.shaped.gmsh_model import elements_of, node_positions, sized_by
from thermoflow.geometry.shaped.sizes import CarriedSizes
from thermoflow.geometry.shaped.skin import MovedSkin, Skin

# Gmsh only warns of triangles that fold over. They change a face's area by more than this share.
LOST_AREA = 0.1
_LINE, _TRIANGLE = 1, 2


def with_new_triangles(skin: MovedSkin, loose: Mask) -> Skin:
    """Each face that has a `loose` triangle is meshed anew. The others keep their rims too.

    A face ends where names change, and at sharp folds. Raises ValueError if Gmsh fails.
    """
    faces = _faces(skin)
    chosen = np.isin(faces, faces[loose])
    if not chosen.any():
        return skin
    kept = skin.facets[~chosen]
    sizes = CarriedSizes(skin.points, skin.sizes_at_points)
    with mesher.session():
        borders = _add_in_patches(skin.points, skin.facets[chosen], faces[chosen])
        surfaces = [tag for _, tag in gmsh.model.getEntities(2)]
        firsts = np.sort([elements_of(2, tag)[0] for tag in surfaces], axis=1) - 1
        labels = skin.labels[find_rows(firsts, skin.facets)]
        _mesh_anew(skin.points, kinks(skin.points, borders), sides_of(kept), sizes)
        positions = node_positions()
        corners = [positions[elements_of(2, tag)] for tag in surfaces]
    if not all(map(len, corners)):
        raise ValueError("Gmsh leaves a part of the surface without triangles")
    labels = np.concatenate([skin.labels[~chosen], labels.repeat([*map(len, corners)], axis=0)])
    points = np.concatenate([skin.points[kept], *corners]).reshape(-1, 3)
    used, facets = np.unique(merge_coincident(points, 1e-6 * skin.sizes.min()), return_inverse=True)
    new = Skin(points[used], facets.reshape(-1, 3), labels)
    if np.abs(_areas(new) / _areas(skin) - 1).max() > LOST_AREA:
        raise ValueError("Gmsh's triangles do not follow the surface")
    return new


def _areas(skin: Skin) -> Array:
    """That of each kind of facet."""
    areas = np.linalg.norm(area_vectors(skin.points[skin.facets]), axis=1)
    return np.bincount(skin.kinds, areas).astype(float)


def _faces(skin: Skin) -> Indices:
    """A number for each triangle, which those of one smooth face share."""
    edges = sides_of(skin.facets)
    _, which, uses = np.unique(row_keys(edges), return_inverse=True, return_counts=True)
    shared = np.flatnonzero(uses[which] == 2)
    sides = shared[np.argsort(which[shared], kind="stable")].reshape(-1, 2)
    pairs = sides // 3
    # With the shared edge first in both, the normals of a flat pair are opposed.
    apexes = skin.facets[pairs].sum(axis=2) - edges[sides].sum(axis=2)
    first, second = (
        area_vectors(skin.points[np.column_stack([edges[sides[:, 0]], apex])]) for apex in apexes.T
    )
    folds = np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), -(first * second).sum(1))
    kinds = skin.kinds[pairs]
    is_smooth = (folds <= np.radians(SHARP)) & (kinds[:, 0] == kinds[:, 1])
    return connected(pairs[is_smooth], len(skin.facets))


def _add_in_patches(points: Points, triangles: Indices, faces: Indices) -> Indices:
    """Give Gmsh some triangles, as patches that it can map. Gives the edges around their faces."""
    model, used, rims = gmsh.model, np.unique(triangles), []
    surfaces = {model.addDiscreteEntity(2): rows for rows in rows_by_value(faces).values()}
    model.mesh.addNodes(2, min(surfaces), used + 1, points[used].ravel())
    for surface, rows in surfaces.items():
        turned_alike, rim = orient(points, triangles[rows])
        model.mesh.addElementsByType(surface, _TRIANGLE, [], turned_alike.ravel() + 1)
        rims.append(rim)
    borders = np.unique(np.sort(np.concatenate(rims), axis=1), axis=0)
    model.mesh.addElementsByType(model.addDiscreteEntity(1), _LINE, [], borders.ravel() + 1)
    model.mesh.classifySurfaces(np.pi, True, True, np.pi)
    return borders


def _mesh_anew(points: Points, corners: Mask, held_edges: Indices, sizes: CarriedSizes) -> None:
    """All surfaces, and the curves but those that have one of the held edges.

    The curves are divided here, since Gmsh would cut off their acute corners.
    """
    model, paths = gmsh.model, {}
    for _, curve in model.getEntities(1):
        lines = elements_of(1, curve) - 1
        if (find_rows(np.sort(lines, axis=1), held_edges) < 0).all():
            paths[curve] = np.append(lines[0, 0], lines[:, 1])
    model.mesh.createGeometry()
    model.mesh.clear([*model.getEntities(2), *((1, curve) for curve in paths)])
    count = len(points)
    for curve, path in paths.items():
        inner = _divided(points[path], corners[path], sizes)
        tags = count + 1 + np.arange(len(inner))
        ends = np.array([path[0] + 1, *tags, path[-1] + 1])
        model.mesh.addNodes(1, curve, tags, inner.ravel())
        model.mesh.addElementsByType(curve, _LINE, [], ends.repeat(2)[1:-1])
        count += len(inner)
    gmsh.option.setNumber("Mesh.MeshOnlyEmpty", 1)
    with sized_by(sizes, 3):
        mesher.generate(2)


def _divided(points: Points, corners: Mask, sizes: CarriedSizes) -> Points:
    """New points between the ends of a curve, its corners among them. They lie on its edges."""
    found = []
    for first, last in pairwise([0, *(1 + np.flatnonzero(corners[1:-1])), len(points) - 1]):
        piece = points[first : last + 1]
        along, wanted = stations(piece, sizes((piece[:-1] + piece[1:]) / 2))
        found += [np.column_stack([np.interp(wanted, along, axis) for axis in piece.T]), piece[-1:]]
    return np.concatenate(found)[:-1]
