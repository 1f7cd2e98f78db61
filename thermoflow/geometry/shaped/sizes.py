"""The sizes that a mesh's cells had at rest, at the places to which those have moved."""

from itertools import combinations

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Points, point_tree
from thermoflow.geometry.shaped.domain import ShapedDomain

# Cells of like size within a box of about so many of them a side give one sample.
BOX = 3
NEIGHBOURS = 6


class CarriedSizes:
    """Called with points, it gives the length that edges should have there."""

    def __init__(self, points: Points, sizes: Array) -> None:
        self._tree, self._logarithms = point_tree(points), np.log(sizes)

    def __call__(self, points: Points) -> Array:
        gaps, nearest = self._tree.query(points, range(1, min(NEIGHBOURS, self._tree.n) + 1))
        logarithms = self._logarithms[nearest]
        weights = (gaps + 1e-3 * np.exp(logarithms)) ** -3
        return np.exp((weights * logarithms).sum(axis=1) / weights.sum(axis=1))


def edge_length(corners: Points) -> Array:
    """The root mean square of each simplex's edges. That of a thin one is nearly its length."""
    pairs = combinations(corners.swapaxes(0, 1), 2)
    return np.sqrt(np.mean([((a - b) ** 2).sum(axis=1) for a, b in pairs], axis=0))


def gather_sizes(domain: ShapedDomain) -> tuple[Points, Array] | None:
    """Samples of the sizes, far fewer than the cells. Collective; only rank 0 gets them."""
    unit = np.ptp(domain.bounds, axis=0).max() / np.pi  # No grid's cells lie on a box's side.
    boxes, sums = [], []
    for (_, moved), (_, rest) in zip(
        domain.corners_in_turn(), domain.rest.corners_in_turn(), strict=True
    ):
        centres, logarithms = moved.mean(axis=1), np.log2(edge_length(rest) / unit)
        levels = np.round(logarithms)[:, None]
        places = (centres - domain.bounds[0]) // (BOX * unit * 2**levels)
        rows = np.column_stack([centres, logarithms, np.ones(len(centres))])
        box, total = _summed(np.hstack([levels, places]), rows)
        boxes.append(box)
        sums.append(total)
    gathered = domain.comm.gather((np.concatenate(boxes), np.concatenate(sums)))
    if gathered is None:
        return None
    _, totals = _summed(*map(np.concatenate, zip(*gathered, strict=True)))
    means = totals[:, :-1] / totals[:, -1:]
    return means[:, :-1], unit * 2 ** means[:, -1]


def _summed(boxes: Array, rows: Array) -> tuple[Array, Array]:
    """The distinct boxes, and the sum of the rows in each."""
    distinct, which = np.unique(boxes, axis=0, return_inverse=True)
    totals = np.zeros((len(distinct), rows.shape[1]))
    np.add.at(totals, which.ravel(), rows)
    return distinct, totals
