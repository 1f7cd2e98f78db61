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
# So is a turn that is more than slight, and so many times as sharp as those beside it.
SLIGHT, LONE = 5, 5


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


def kinks(points: Points, edges: Indices) -> Mask:
    """The points at which some curves end, meet or turn sharply."""
    vertices, bends = edges.ravel(), np.zeros_like(points)
    away = points[edges[:, ::-1].ravel()] - points[vertices]
    np.add.at(bends, vertices, away / np.linalg.norm(away, axis=1, keepdims=True))
    turns = np.degrees(2 * np.arcsin((np.linalg.norm(bends, axis=1) / 2).clip(max=1)))
    beside = np.zeros(len(points))
    np.maximum.at(beside, vertices, np.where(turns > SHARP, 0, turns)[edges[:, ::-1].ravel()])
    is_sharp = turns > np.clip(LONE * beside, SLIGHT, SHARP)
    return is_sharp | (np.bincount(vertices, minlength=len(points)) > 2)


def _corners(skin: MovedSkin) -> Mask:
    """The vertices at which names change, and the kinks."""
    kinds = np.unique(np.column_stack([skin.facets.ravel(), skin.kinds.repeat(2)]), axis=0)
    return kinks(skin.points, skin.facets) | (np.bincount(kinds[:, 0]) > 1)


def _divided(points: Points, sizes: Array) -> Points:
    """New points between the ends of a curve, whose edges now have these wanted sizes.

    They lie on a cubic through the old ones, as chords would cut off a little at each remeshing.
    It is monotone in each coordinate, so it crosses no axis or box that the old points keep within.
    """
    along, wanted = stations(points, sizes)
    return PchipInterpolator(along, points)(wanted)


def stations(points: Points, sizes: Array) -> tuple[Array, Array]:
    """The distances along a curve of its points, and of new ones between its ends."""
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    along, counted = (np.append(0, np.cumsum(steps)) for steps in (lengths, lengths / sizes))
    count = max(round(counted[-1]), min(len(lengths), 3))
    return along, np.interp(np.linspace(0, counted[-1], count + 1)[1:-1], counted, along)
