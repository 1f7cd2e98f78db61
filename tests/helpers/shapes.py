"""Surfaces for tests to write as files."""

import meshio
import numpy as np


def tube(radius, length, around=32, along=12):
    """The points and triangles of an open tube from the origin along x."""
    x, angle = np.meshgrid(
        np.linspace(0, length, along + 1), 2 * np.pi * np.arange(around) / around
    )
    points = np.stack([x, radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
    numbers = np.arange(x.size).reshape(x.shape)
    turned = np.roll(numbers, -1, axis=0)
    a, b, c, d = numbers[:, :-1], turned[:, :-1], turned[:, 1:], numbers[:, 1:]
    triangles = np.concatenate([np.stack([a, b, c], axis=-1), np.stack([a, c, d], axis=-1)])
    return points.reshape(-1, 3), triangles.reshape(-1, 3)


def write_shape(path, points, triangles, **vectors):
    meshio.write_points_cells(path, points, [("triangle", triangles)], point_data=vectors)
