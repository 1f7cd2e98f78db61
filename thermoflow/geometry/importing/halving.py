"""A mesh with every edge halved, as arrays."""

import math

import numpy as np

from thermoflow.geometry.arrays import Indices, MeshArrays, Points, find_rows, halves, row_keys
from thermoflow.geometry.soundness import refuse_too_many

# The pieces of a cell, by its dimension and its number of corners. Each corner of a piece is the
# middle of two of the cell's; those across a quadrilateral stand for its centre.
_PIECES = {
    (1, 2): "00 01, 01 11",
    (2, 3): "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    (2, 4): "00 01 02 03, 01 11 12 02, 02 12 22 23, 03 02 23 33",
    (3, 4): "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33,"
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def halvings(refinement: float) -> int:
    """How often the cells of a finished mesh are to be split. Raises ValueError if none will do."""
    count = math.log2(refinement)
    if not count.is_integer():
        raise ValueError(
            "it is already meshed, so cells can only be halved; refine it by 2, 4 or 8"
        )
    return int(count)


def with_halved_edges(arrays: MeshArrays) -> MeshArrays:
    """One of the `halvings` that are due. Each piece keeps the names of its whole."""
    dimension, whole = arrays.points.shape[1], arrays.true_cells
    refuse_too_many(np.array([len(whole) * 2.0 ** (dimension * arrays.halvings)]))
    if dimension == 3:
        whole = _shortest_diagonal_first(arrays.points, whole)
    cell_pairs, facet_pairs = _pairs(whole, dimension), _pairs(arrays.facets, dimension - 1)
    pairs = np.concatenate([cell_pairs.reshape(-1, 2), facet_pairs.reshape(-1, 2)])
    _, first, numbers = np.unique(row_keys(pairs), return_index=True, return_inverse=True)
    points = arrays.points[pairs[first]].mean(axis=1)
    cells = numbers[: cell_pairs.size // 2].reshape(-1, whole.shape[1])
    facets = np.sort(numbers[cell_pairs.size // 2 :].reshape(-1, dimension), axis=1)
    if arrays.quadrilaterals is None:
        finer = MeshArrays(points, cells)
    else:
        points[cells[::4, 2]] = arrays.points[whole].mean(axis=1)
        finer = MeshArrays(points, halves(cells), quadrilaterals=cells)
    parents = find_rows(finer.facets, facets) // 2 ** (dimension - 1)
    finer.boundaries = {name: mask[parents] for name, mask in arrays.boundaries.items()}
    finer.regions = {name: np.repeat(mask, 2**dimension) for name, mask in arrays.regions.items()}
    finer.notes, finer.halvings = arrays.notes, arrays.halvings - 1
    return finer


def _shortest_diagonal_first(points: Points, tetrahedra: Indices) -> Indices:
    """Their corners in the order for which the inner edge, from 02 to 13, is the shortest."""
    orders = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])
    a, b, c, d = points[tetrahedra[:, orders]].transpose(2, 0, 1, 3)
    best = np.linalg.norm(a + c - b - d, axis=2).argmin(axis=1)
    return np.take_along_axis(tetrahedra, orders[best], axis=1)


def _pairs(cells: Indices, dimension: int) -> Indices:
    """Vertices over (cell, piece, corner, end), with the lower end first."""
    pieces = _PIECES[dimension, cells.shape[1]].split(",")
    table = [[[int(digit) for digit in pair] for pair in piece.split()] for piece in pieces]
    return np.sort(cells[:, table], axis=3)
