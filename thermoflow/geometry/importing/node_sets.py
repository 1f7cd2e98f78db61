"""Boundaries that a file gives as sets of nodes.

A facet is in a set if all its corners are. That alone takes too much: a wall's nodes include the
rim of a port, and a triangle in the port's corner has all three of its own on that rim.
"""

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from thermoflow.geometry.arrays import Indices, Mask, MeshArrays, connected, row_keys, sides_of

# Facets that meet at more than this angle lie on different faces of the shape.
CREASE = np.radians(40)


def facets_of_node_sets(arrays: MeshArrays, sets: Mapping[str, Mask]) -> dict[str, Mask]:
    """From masks of the vertices, masks of the facets. A set that spans none is left out."""
    if not sets:
        return {}
    faces, on_crease = _smooth_faces(arrays)
    claims = {}
    for name, inside in sets.items():
        if (claim := np.asarray(inside[arrays.facets].all(axis=1))).any():
            claims[name] = _without_strays(arrays.facets, claim, faces, on_crease)
    disputed = sum(claim.astype(int) for claim in claims.values()) > 1
    rivals = [name for name, claim in claims.items() if (claim & disputed).any()]
    for name, other in permutations(rivals, 2):
        shared = claims[name] & claims[other]
        # A set that has those nodes anyway yields to one that has no other reason to list them.
        if _is_spare(arrays.facets, shared, claims[name]) and not _is_spare(
            arrays.facets, shared, claims[other]
        ):
            claims[name] = claims[name] & ~shared
    return claims


def _is_spare(facets: Indices, part: Mask, whole: Mask) -> bool:
    """Whether the rest of some facets has all the vertices of a part of them."""
    return not part.any() or bool(np.isin(facets[part], facets[whole & ~part]).all())


def _smooth_faces(arrays: MeshArrays) -> tuple[Indices, Mask]:
    """The face of the shape that each facet is on, and whether all its corners lie on creases."""
    facets, normals = arrays.facets, arrays.outward_normals()
    rims = sides_of(facets)
    keys = row_keys(rims)
    order = np.argsort(keys, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(keys[order]) == 0]
    neighbours = pairs // facets.shape[1]
    smooth = normals[neighbours].prod(axis=1).sum(axis=1) > np.cos(CREASE)
    on_crease = np.isin(facets, rims[pairs[~smooth, 0]]).all(axis=1)
    return connected(neighbours[smooth], len(facets)), np.asarray(on_crease)


def _without_strays(facets: Indices, claim: Mask, faces: Indices, on_crease: Mask) -> Mask:
    """Drop the facets of a face that a set touches only along its creases."""
    whole = np.bincount(faces, ~claim) == 0
    entered = np.bincount(faces, claim & ~on_crease) > 0
    sure = claim & (whole | entered)[faces]
    return sure | (claim & ~np.isin(facets, facets[sure]).all(axis=1))
