"""The surface of a distributed mesh as an STL file, with a solid for each boundary's name.

The mesh of a body of revolution is turned about the x axis, and a plane one is extruded along z.
"""

from collections import defaultdict

import numpy as np

from thermoflow.case.checks.places import Places
from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import area_vectors
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.geometry.shaped.streams import Passage, Target, write_passages

# A polygon of so many sides has 99.9 % of its circle's area.
SECTORS = 80
# The depth of a plane shape, as a share of its longer side.
DEPTH = 0.1
_FACET = (
    "facet normal %.6g %.6g %.6g\nouter loop\n"
    + "vertex %.15g %.15g %.15g\n" * 3
    + "endloop\nendfacet\n"
)


def write_stl(domain: ShapedDomain, target: Target) -> None:
    """Collective. Normals point out of the domain. Only the text form of STL has names."""
    depth = DEPTH * float(np.ptp(domain.bounds, axis=0).max())
    solids = {}
    for name, patches in _one_name_each(domain.places).items():
        corners = domain.points[domain.facets(patches)[0]]
        if domain.radius is not None:
            corners = _revolved(corners)
        elif domain.dimension == 2:
            corners = _extruded(corners, depth)
        solids[name] = corners
    if domain.dimension == 2 and domain.radius is None:
        for name, corners in _lids(domain, depth).items():
            solids[name] = np.concatenate([solids.get(name, corners[:0]), corners])
    passages: list[Passage] = []
    for name, corners in solids.items():
        if domain.comm.allreduce(len(corners)):
            passages += [f"solid {name}\n".encode(), (corners, _text)]
            passages.append(f"endsolid {name}\n".encode())
    write_passages(domain.comm, target, passages)


def _one_name_each(places: Places) -> dict[str, frozenset[int]]:
    """A facet can be in one solid only. Of several names, it takes that of the fewest patches."""
    widest_first = sorted(places.boundaries.items(), key=lambda named: -len(named[1]))
    names = {patch: name for name, patches in widest_first for patch in patches}
    taken = defaultdict(set)
    for patch, name in names.items():
        taken[name].add(patch)
    return {name: frozenset(taken[name]) for name in places.boundaries if name in taken}


def _revolved(edges: Array) -> Array:
    """The triangles that edges sweep out about the x axis. One on the axis sweeps out none."""
    angles = 2 * np.pi * np.arange(SECTORS) / SECTORS
    x, radius = edges[..., :1], edges[..., 1:]
    rings = np.stack(np.broadcast_arrays(x, radius * np.cos(angles), radius * np.sin(angles)), -1)
    rings = rings.swapaxes(1, 2) + 0.0  # Over (edge, sector, end, axis), and without a -0.
    triangles = _bands(rings.reshape(-1, 2, 3), np.roll(rings, -1, axis=1).reshape(-1, 2, 3))
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).any(axis=2).all(axis=1)]


def _extruded(edges: Array, depth: float) -> Array:
    return _bands(_at_height(edges, 0), _at_height(edges, depth))


def _bands(near: Array, far: Array) -> Array:
    """Two triangles between each edge and its copy."""
    first = np.stack([near[:, 0], near[:, 1], far[:, 1]], axis=1)
    second = np.stack([near[:, 0], far[:, 1], far[:, 0]], axis=1)
    return np.concatenate([first, second])


def _lids(domain: ShapedDomain, depth: float) -> dict[str, Array]:
    """The cells of a plane mesh at either end of its extrusion, named as a box's sides are."""
    corners = domain.points[domain.simplices(None)]
    is_clockwise = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    corners[is_clockwise] = corners[is_clockwise, ::-1]
    return {"front": _at_height(corners[:, ::-1], 0), "back": _at_height(corners, depth)}


def _at_height(corners: Array, height: float) -> Array:
    return np.insert(corners, 2, height, axis=2)


def _text(triangles: Array) -> bytes:
    normals = area_vectors(triangles)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    numbers = np.hstack([normals, triangles.reshape(-1, 9)])
    return (_FACET * len(numbers) % tuple(numbers.ravel().tolist())).encode()
