"""A triangulated surface that is to bound a volume: cleaned, checked, and its open ends found."""

from dataclasses import dataclass

import numpy as np
from rtree import index

from thermoflow.geometry.arrays import (
    Indices,
    Points,
    area_vectors,
    as_keys,
    connected,
    describe,
    merge_coincident,
    row_keys,
)
from thermoflow.geometry.true_shape import Triangles

# As a share of the extent. STL files repeat each vertex, in single precision.
SAME_POINT = 1e-6
# A rim may leave its plane by this share of its radius.
WARP = 0.3
CHUNK = 20_000


@dataclass(frozen=True)
class Surface:
    """Its triangles all turn the same way. Each rim is a loop of vertices."""

    points: Points
    triangles: Indices
    rims: list[Indices]
    notes: list[str]

    @property
    def area(self) -> float:
        return float(np.linalg.norm(area_vectors(self.points[self.triangles]), axis=1).sum())

    @property
    def volume(self) -> float:
        """The volume within, once the rims are closed. The largest shell holds any others."""
        shells = _shells(self.triangles, len(self.points))
        volumes = np.zeros(shells.max() + 1)
        pieces = [(self.points[self.triangles], shells[self.triangles[:, 0]])]
        pieces += [(fan(self.points[rim[::-1]]), shells[rim]) for rim in self.rims]
        for corners, shell in pieces:
            np.add.at(volumes, shell, np.linalg.det(corners - self.points.mean(axis=0)) / 6)
        return float(2 * np.abs(volumes).max() - np.abs(volumes).sum())


def fan(rim: Points) -> Points:
    """Triangles from the middle of a loop to each of its edges."""
    middle = np.broadcast_to(rim.mean(axis=0), rim.shape)
    return np.stack([middle, rim, np.roll(rim, -1, axis=0)], axis=1)


def clean_surface(points: Points, triangles: Indices) -> Surface:
    """Raises ValueError, with the place, for a surface that has no clear inside."""
    if not len(triangles) or not np.isfinite(points).all():
        raise ValueError(
            "it has no triangles, or coordinates that are not numbers; export it again"
        )
    extent = float(np.ptp(points, axis=0).max())
    count = len(triangles)
    triangles = merge_coincident(points, SAME_POINT * extent)[triangles]
    ordered = np.sort(triangles, axis=1)
    distinct = np.sort(np.unique(as_keys(ordered), return_index=True)[1])
    triangles = triangles[distinct[np.diff(ordered[distinct], axis=1).all(axis=1)]]
    notes = []
    if dropped := count - len(triangles):
        notes.append(f"{dropped} repeated or collapsed triangles are left out")
    used, triangles = np.unique(triangles, return_inverse=True)
    points, triangles = points[used], triangles.reshape(-1, 3)
    if len(points) < 4 or np.linalg.svd(points - points[0], compute_uv=False)[2] < 1e-6 * extent:
        raise ValueError("it is flat, and encloses nothing; give the whole surface of the fluid")
    triangles, borders = orient(points, triangles)
    _refuse_intersections(points, triangles)
    _refuse_separate_pieces(points, triangles, borders)
    return Surface(points, triangles, _rims(points, borders), notes)


def in_faces(surface: Surface, sharp: float, caps: list[tuple[Indices, Points]]) -> Triangles:
    """The surface, parted at the folds that are sharper than so many degrees.

    Each of the `caps` is a rim, with the corners of the triangles that close it.
    """
    corners, edges = surface.points[surface.triangles], _edges(surface.triangles)
    keys = row_keys(np.sort(edges, axis=1))
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = np.column_stack([order[shared], order[shared + 1]]) // 3
    first, second = area_vectors(corners)[pairs.T]
    angles = np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), (first * second).sum(1))
    faces = 1 + connected(pairs[angles <= np.radians(sharp)], len(corners)).astype(np.int64)
    parted = faces[pairs[:, 0]] != faces[pairs[:, 1]]

    cap_faces = faces.max() + 1 + np.arange(len(caps))
    cap_at = np.zeros(len(surface.points), dtype=np.int64)
    for face, (rim, _) in zip(cap_faces, caps, strict=True):
        cap_at[rim] = face
    on_rims = np.delete(order, np.append(shared, shared + 1))
    beside_caps = np.column_stack([faces[on_rims // 3], cap_at[edges[on_rims, 0]]])
    return Triangles(
        np.concatenate([corners, *(cap for _, cap in caps)]),
        np.append(faces, cap_faces.repeat([len(cap) for _, cap in caps])),
        surface.points[edges[np.append(order[shared][parted], on_rims)]],
        np.sort(np.concatenate([faces[pairs[parted]], beside_caps]), axis=1),
        cap_faces,
    )


def _edges(triangles: Indices) -> Indices:
    return triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)


def _shells(triangles: Indices, count: int) -> Indices:
    return connected(_edges(triangles), count)


def orient(points: Points, triangles: Indices) -> tuple[Indices, Indices]:
    """The triangles turned alike, and the directed edges that only one of them has."""
    edges, count = _edges(triangles), len(triangles)
    _, which, uses = np.unique(
        as_keys(np.sort(edges, axis=1)), return_inverse=True, return_counts=True
    )
    if uses.max() > 2:
        where = describe(points[edges[uses[which].argmax()]])
        raise ValueError(f"three triangles share an edge near {where}; remove the inner sheet")
    shared = np.flatnonzero(uses[which] == 2)
    pairs = shared[np.argsort(which[shared], kind="stable")].reshape(-1, 2)
    # Items k and k + count are the two faces of triangle k. Linked faces look the same way.
    opposed = (edges[pairs[:, 0], 0] == edges[pairs[:, 1], 0]) * count
    links = pairs // 3 + np.column_stack([0 * opposed, opposed])
    front, back = connected(np.vstack([links, (links + count) % (2 * count)]), 2 * count).reshape(
        2, -1
    )
    if (front == back).any():
        raise ValueError("it has only one side, like a Moebius strip; repair it")
    triangles = np.where((front > back)[:, None], triangles[:, ::-1], triangles)
    edges = _edges(triangles)
    _, first, uses = np.unique(
        as_keys(np.sort(edges, axis=1)), return_index=True, return_counts=True
    )
    return triangles, edges[first[uses == 1]]


def _rims(points: Points, borders: Indices) -> list[Indices]:
    starts, counts = np.unique(borders[:, 0], return_counts=True)
    if (counts > 1).any():
        where = describe(points[starts[counts > 1][:1]])
        raise ValueError(f"two holes touch near {where}; close or part them")
    following, rims = dict(borders.tolist()), []
    while following:
        rim = [next(iter(following))]
        while (vertex := following.pop(rim[-1])) != rim[0]:
            rim.append(vertex)
        rims.append(np.array(rim))
        corners = points[rim]
        normal = area_vectors(fan(corners)).sum(axis=0)
        area, length = np.linalg.norm(normal), perimeter(corners)
        if area < 1e-3 * length**2:
            raise ValueError(f"it has a crack near {describe(corners)}; stitch it")
        if (
            np.abs((corners - corners.mean(axis=0)) @ normal).max()
            > WARP * area * length / 2 / np.pi
        ):
            raise ValueError(
                f"the open end near {describe(corners)} is not flat; cut it with a plane"
            )
    return rims


def perimeter(rim: Points) -> float:
    return float(np.linalg.norm(rim - np.roll(rim, 1, axis=0), axis=1).sum())


def _refuse_separate_pieces(points: Points, triangles: Indices, borders: Indices) -> None:
    """Further shells may only be closed bodies within the largest."""
    shells = _shells(triangles, len(points))
    spans = [np.ptp(points[shells == shell], axis=0).sum() for shell in range(shells.max() + 1)]
    outer = triangles[shells[triangles[:, 0]] == np.argmax(spans)]
    for shell in np.argsort(spans)[:-1]:
        inner = points[shells == shell]
        a, b, c = (points[outer] - inner[0]).transpose(1, 0, 2)
        a, b, c = (v / (np.linalg.norm(v, axis=1, keepdims=True) + 1e-300) for v in (a, b, c))
        # The solid angle that the outer shell fills: 4 pi from inside it, less its open ends.
        dots = 1 + (a * b + b * c + c * a).sum(axis=1)
        angle = 2 * np.arctan2((a * np.cross(b, c)).sum(axis=1), dots).sum()
        if abs(angle) < 2 * np.pi or (shells[borders] == shell).any():
            raise ValueError(f"it has a separate piece near {describe(inner)}; join or remove it")


def _refuse_intersections(points: Points, triangles: Indices) -> None:
    """Moeller and Trumbore's test, of each edge against the triangles whose boxes it meets."""
    corners = points[triangles]
    boxes = (np.arange(len(corners)), corners.min(axis=1), corners.max(axis=1))
    tree = index.Index(boxes, properties=index.Property(dimension=3))
    edges = np.unique(np.sort(_edges(triangles), axis=1), axis=0)
    for chunk in np.array_split(edges, len(edges) // CHUNK + 1):
        near, counts = tree.intersection_v(points[chunk].min(axis=1), points[chunk].max(axis=1))
        chunk = np.repeat(chunk, counts.astype(int), axis=0)
        apart = ~(chunk[:, :, None] == triangles[near][:, None]).any(axis=(1, 2))
        (start, end), (origin, *others) = (
            ends.transpose(1, 0, 2) for ends in (points[chunk[apart]], corners[near[apart]])
        )
        columns = np.stack([others[0] - origin, others[1] - origin, start - end], axis=2)
        crossing = np.abs(np.linalg.det(columns)) > 1e-5 * np.linalg.norm(columns, axis=1).prod(
            axis=1
        )
        weights = np.linalg.solve(columns[crossing], (start - origin)[crossing, :, None])[..., 0]
        hits = (weights > -1e-9).all(axis=1) & (weights[:, :2].sum(axis=1) < 1 + 1e-9)
        if (hits := hits & (weights[:, 2] < 1 + 1e-9)).any():
            share = weights[hits][0, 2]
            where = describe((start + share * (end - start))[crossing][hits][:1])
            raise ValueError(f"the surface intersects itself near {where}; repair it there")
