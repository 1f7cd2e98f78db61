"""Built-in shapes: a rectangle, a box, or a union of either, on one grid."""

from itertools import pairwise, permutations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from thermoflow.case.mesh_checks import MAX_CELLS
from thermoflow.case.places import SIDES
from thermoflow.case.schema import Mesh
from thermoflow.errors import CaseError
from thermoflow.geometry.arrays import Indices, MeshArrays, halves

Array = NDArray[np.float64]


def build_shape(settings: Mesh) -> MeshArrays:
    blocks = _blocks(settings)
    dimension = blocks.shape[2]
    if settings.cells:
        spacing = (blocks[0, 1] - blocks[0, 0]) / settings.cells
    else:
        spacing = np.full(dimension, settings.spacing)
    if np.prod(np.ptp(blocks, axis=(0, 1)) / spacing) > MAX_CELLS:
        raise CaseError(f"mesh: that is more than {MAX_CELLS:,} cells; use larger ones")
    mirrored = settings.diagonal == "mirrored"
    lines = [
        _grid_lines(blocks[..., axis], spacing[axis], settings.grading or 1, mirrored and axis == 0)
        for axis in range(dimension)
    ]
    centres = np.stack(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lines), indexing="ij"), axis=-1)
    inside = np.any([((low < centres) & (centres < up)).all(axis=-1) for low, up in blocks], axis=0)
    if ndimage.label(inside)[1] > 1:
        raise CaseError("mesh.blocks: they do not form one piece; make them share sides")

    shape = [len(x) for x in lines]
    strides = np.array([np.prod(shape[axis + 1 :], dtype=int) for axis in range(dimension)])
    lowest = np.argwhere(inside) @ strides
    if dimension == 3:
        cells = _tetrahedra(lowest, strides)
    elif settings.diagonal == "none":
        cells = lowest[:, None] + [0, strides[0], strides.sum(), strides[1]]
    else:
        beyond_middle = centres[inside][:, 0] > (lines[0][0] + lines[0][-1]) / 2
        cells = _triangles(
            lowest, strides, (settings.diagonal == "right") | mirrored & beyond_middle
        )
    used, renumbered = np.unique(cells, return_inverse=True)
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dimension)
    cells = renumbered.reshape(cells.shape)
    if settings.diagonal == "none":
        arrays = MeshArrays(points[used], halves(cells), quadrilaterals=cells)
    else:
        arrays = MeshArrays(points[used], cells)
    _name_sides(arrays)
    return arrays


def _blocks(settings: Mesh) -> Array:
    """Corners, indexed by block, lower or upper, and axis."""
    if settings.blocks:
        return np.array(settings.blocks)
    origin = np.zeros(settings.dimension or 0) + (settings.origin or 0.0)
    return np.array([[origin, origin + (settings.size or 1.0)]])


def _grid_lines(edges: Array, spacing: float, grading: float, with_middle: bool) -> Array:
    """Lines through every block's edges. Cells shrink by `grading` toward those edges."""
    edges = np.unique(edges)
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * np.ptp(edges))]
    middle = (edges[0] + edges[-1]) / 2
    strength = (grading - 1) / (grading + 1)
    lines: list[ArrayLike] = [edges[:1]]
    for low, high in pairwise(edges):
        count = max(1, round((high - low) / spacing + 1e-6))
        if with_middle and np.isclose(middle - low, high - middle):
            count += count % 2
        s = np.arange(1, count) / count
        lines += [low + (high - low) * (s - strength * np.sin(2 * np.pi * s) / (2 * np.pi)), [high]]
    return np.concatenate(lines)


def _triangles(lowest: Indices, strides: Indices, rising: NDArray[np.bool_]) -> Indices:
    """Two a square, whose diagonal rises or falls with x."""
    x, y = strides
    offsets = np.where(
        rising[:, None, None], [[0, x, x + y], [0, x + y, y]], [[0, x, y], [x, x + y, y]]
    )
    return (lowest[:, None, None] + offsets).reshape(-1, 3)


def _tetrahedra(lowest: Indices, strides: Indices) -> Indices:
    """Kuhn's six a cube: one for each order of walking along the axes to the opposite corner."""
    offsets = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return (lowest[:, None, None] + offsets).reshape(-1, 4)


def _name_sides(arrays: MeshArrays) -> None:
    """A side is all the facets that face its way."""
    corners = arrays.points[arrays.facets]
    outward = corners.mean(axis=1) - arrays.points[arrays.cells[arrays.owners]].mean(axis=1)
    for axis in range(arrays.points.shape[1]):
        flat = np.ptp(corners[..., axis], axis=1) == 0
        arrays.boundaries[SIDES[2 * axis]] = flat & (outward[:, axis] < 0)
        arrays.boundaries[SIDES[2 * axis + 1]] = flat & (outward[:, axis] > 0)
