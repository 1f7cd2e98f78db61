"""Built-in shapes: a rectangle, a box, or a union of either, on one grid."""

import math
from collections.abc import Mapping
from itertools import pairwise, permutations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import Indices, Mask, MeshArrays, halves
from thermoflow.geometry.meshing.sizes import memory_fault
from thermoflow.geometry.naming import Naming
from thermoflow.geometry.soundness import refuse_too_many
from thermoflow.language.expression import Expression
from thermoflow.language.names import SIDES, WALL

NOTHING_LEFT = "mesh.mask: it holds in every cell; let it hold where cells are to be left out"
# What it takes at the least to judge a square or a cube, and to mesh one that is kept.
BYTES_TO_JUDGE, BYTES_TO_MESH = 50, {2: 1000, 3: 3000}


def build_shape(settings: Mesh, parameters: Mapping[str, Expression]) -> MeshArrays:
    blocks, spacing = blocks_of(settings)
    dimension = blocks.shape[2]
    mirrored = settings.diagonal == "mirrored"
    lines = [
        _grid_lines(blocks[..., axis], spacing[axis], settings.grading or 1, mirrored and axis == 0)
        for axis in range(dimension)
    ]
    if any(len(lines[axis]) < 4 for axis in settings.periodic_axes):
        raise CaseError("mesh.periodic: finite elements need 3 cells along such an axis; add some")
    if fault := memory_fault(math.prod(len(x) - 1 for x in lines), BYTES_TO_JUDGE):
        raise CaseError(f"mesh: its bounding box would have {fault}; use larger cells")
    centres = np.stack(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in lines), indexing="ij"), axis=-1)
    whole = in_blocks(blocks, centres)
    if ndimage.label(whole)[1] > 1:
        raise CaseError("mesh.blocks: they do not form one piece; make them share sides")
    extent = np.ptp(blocks, axis=(0, 1)).max()
    inside = whole & ~Naming(parameters, extent).masked(settings.mask, centres)
    if not inside.any():
        raise CaseError(NOTHING_LEFT)
    if fault := memory_fault(int(inside.sum()), BYTES_TO_MESH[dimension]):
        raise CaseError(f"mesh: it would have {fault}; use larger cells")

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
    arrays.seams = [(k, float(lines[k][0]), float(lines[k][-1])) for k in settings.periodic_axes]
    _name_sides(arrays, lines, whole, inside)
    return arrays


def blocks_of(settings: Mesh) -> tuple[Array, Array]:
    """Corners, indexed by block, lower or upper, and axis; and the size of a cell."""
    origin = np.zeros(settings.dimension or 0) + (settings.origin or 0.0)
    whole = np.array([[origin, origin + (settings.size or 1.0)]])
    blocks = np.array(settings.blocks) if settings.blocks else whole
    if settings.cells:
        spacing = (blocks[0, 1] - blocks[0, 0]) / settings.cells
    else:
        spacing = np.full(len(origin), settings.spacing)
    spacing = spacing / settings.refinement
    refuse_too_many(np.ptp(blocks, axis=(0, 1)) / spacing)
    return blocks, spacing


def in_blocks(blocks: Array, points: Array) -> Mask:
    return np.any([((low <= points) & (points <= up)).all(axis=-1) for low, up in blocks], axis=0)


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


def _name_sides(arrays: MeshArrays, lines: list[Array], whole: Mask, inside: Mask) -> None:
    """A side is all the facets that face its way, but for those against masked cells."""
    corners, centres = arrays.points[arrays.facets], arrays.points[arrays.cells[arrays.owners]]
    axes, centres = np.ptp(corners, axis=1).argmin(axis=1), centres.mean(axis=1)
    rows = np.arange(len(axes))
    upper = corners[rows, 0, axes] > centres[rows, axes]
    beyond = np.column_stack([np.searchsorted(x, centres[:, k]) for k, x in enumerate(lines)])
    beyond[rows, axes] += 2 * upper - 1
    for axis, *_ in arrays.seams:
        beyond[:, axis] = (beyond[:, axis] - 1) % whole.shape[axis] + 1
    masked, joined = (np.pad(mask, 1)[tuple(beyond.T)] for mask in (whole & ~inside, inside))
    arrays.facets, arrays.owners = arrays.facets[~joined], arrays.owners[~joined]
    arrays.boundaries = side_names((2 * axes + upper)[~joined], masked[~joined], len(lines))


def side_names(sides: Indices, walled: Mask, dimension: int) -> dict[str, Mask]:
    """Side 2 k is the lower one along axis k, and side 2 k + 1 the upper."""
    return {SIDES[k]: (sides == k) & ~walled for k in range(2 * dimension)} | {WALL: walled}
