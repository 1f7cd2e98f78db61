"""The sizes that a mesh's cells had at rest, at the places to which those have moved."""

from itertools import combinations, product

import numpy as np
from scipy.interpolate import LinearNDInterpolator

from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Points, point_tree
from thermoflow.geometry.shaped.domain import ShapedDomain

# Cells of like size within a box of about so many of them a side give one sample.
BOX = 2


class CarriedSizes:
    """Called with points, it gives the length that edges should have there.

    That is linear between the samples, as a graded mesh's sizes are in the distance from a wall.
    """

    def __init__(self, points: Points, sizes: Array) -> None:
        lower, upper = points.min(axis=0), points.max(axis=0)
        margin = (upper - lower).max()
        far = np.array([*product(*zip(lower - margin, upper + margin, strict=True))])
        sizes = np.append(sizes, sizes[point_tree(points).query(far)[1]])
        # Samples on a plane or a sphere would make flat simplices, in which searches get lost.
        jitter = np.random.default_rng(0).normal(size=(len(sizes), len(lower)))
        samples = np.concatenate([points, far]) + 1e-3 * sizes[:, None] * jitter
        self._interpolate = LinearNDInterpolator(samples, sizes, fill_value=sizes.max())

    def __call__(self, points: Points) -> Array:
        return self._interpolate(points)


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
        centres, lengths = moved.mean(axis=1), edge_length(rest)
        levels = np.round(np.log2(lengths / unit))[:, None]
        places = (centres - domain.bounds[0]) // (BOX * unit * 2**levels)
        rows = np.column_stack([centres, lengths, np.ones(len(centres))])
        box, total = _summed(np.hstack([levels, places]), rows)
        boxes.append(box)
        sums.append(total)
    gathered = domain.comm.gather((np.concatenate(boxes), np.concatenate(sums)))
    if gathered is None:
        return None
    _, totals = _summed(*map(np.concatenate, zip(*gathered, strict=True)))
    means = totals[:, :-1] / totals[:, -1:]
    return means[:, :-1], means[:, -1]


def _summed(boxes: Array, rows: Array) -> tuple[Array, Array]:
    """The distinct boxes, and the sum of the rows in each."""
    distinct, which = np.unique(boxes, axis=0, return_inverse=True)
    totals = np.zeros((len(distinct), rows.shape[1]))
    np.add.at(totals, which.ravel(), rows)
    return distinct, totals
