"""New edges along the curves of a 2D skin."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import PchipInterpolator

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Indices, Mask, Points
from thermoflow.geometry.shaped.skin import MovedSkin, Skin

# A turn or a fold sharper than so many degrees is a corner, and stays.
SHARP = 40


def with_new_edges(skin: MovedSkin, loose: Mask) -> Skin:
    """Each curve that has a `loose` edge is divided anew, between its two corners."""
    points, facets, labels = [skin.points], [], []
    count = len(skin.points)
    for vertices, edges in chains(skin.facets, _corners(skin)):
        if loose[edges].any():
            inner = _divided(skin.points[vertices], skin.sizes[edges])
            vertices = np.array([vertices[0], *(count + np.arange(len(inner))), vertices[-1]])
            points.append(inner)
            count += len(inner)
        facets.append(np.column_stack([vertices[:-1], vertices[1:]]))
        labels.append(np.tile(skin.labels[edges[0]], (len(vertices) - 1, 1)))
    used, renumbered = np.unique(np.concatenate(facets), return_inverse=True)
    return Skin(np.concatenate(points)[used], renumbered.reshape(-1, 2), np.concatenate(labels))


def chains(edges: Indices, ends: Mask) -> Iterator[tuple[Indices, Indices]]:
    """The vertices and the edges of each path between two `ends`, and of each loop without one."""
    around: dict[int, list[int]] = defaultdict(list)
    for edge, pair in enumerate(edges.tolist()):
        for vertex in pair:
            around[vertex].append(edge)
    for start in sorted(around, key=lambda vertex: (not ends[vertex], vertex)):
        while around[start]:
            vertices, path = [start], list[int]()
            while not path or not (ends[vertices[-1]] or vertices[-1] == start):
                path.append(around[vertices[-1]].pop())
                vertices.append(int(edges[path[-1]].sum()) - vertices[-1])
                around[vertices[-1]].remove(path[-1])
            yield np.array(vertices), np.array(path)


def _corners(skin: MovedSkin) -> Mask:
    """The vertices at which names change, curves meet, or a curve turns sharply."""
    vertices, count = skin.facets.ravel(), len(skin.points)
    away = skin.points[skin.facets[:, ::-1].ravel()] - skin.points[vertices]
    bends = np.zeros((count, 2))
    np.add.at(bends, vertices, away / np.linalg.norm(away, axis=1, keepdims=True))
    is_sharp = np.linalg.norm(bends, axis=1) > 2 * np.sin(np.radians(SHARP) / 2)
    kinds = np.unique(np.column_stack([vertices, skin.kinds.repeat(2)]), axis=0)
    return is_sharp | (np.bincount(vertices) != 2) | (np.bincount(kinds[:, 0]) > 1)


def _divided(points: Points, sizes: Array) -> Points:
    """New points between the ends of a curve, whose edges now have these wanted sizes.

    They lie on a cubic through the old ones, as chords would cut off a little at each remeshing.
    It is monotone in each coordinate, so it crosses no axis or box that the old points keep within.
    """
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    along, counted = (np.append(0, np.cumsum(steps)) for steps in (lengths, lengths / sizes))
    count = max(round(counted[-1]), min(len(lengths), 3))
    wanted = np.interp(np.linspace(0, counted[-1], count + 1)[1:-1], counted, along)
    return PchipInterpolator(along, points)(wanted)
