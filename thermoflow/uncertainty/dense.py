"""The inverse of a small Hessian that may be singular."""

import numpy as np

from thermoflow.core.arrays import Array

# A curvature below this share of each value's own is round-off.
FLAT = 1e-10


class DenseCovariance:
    """The covariance `root @ root.T` of some values, from their precision.

    Where the objective does not rise along a direction, the data leave it open. The root's column
    for it is marked as `unseen`, and is as long as round-off allows.
    """

    def __init__(self, precision: Array, sizes: Array) -> None:
        """`sizes` are the values' typical ones, or infinite for those that a prior holds."""
        diagonal = np.diag(precision)
        acts = diagonal > FLAT / sizes**2
        fallback = np.where(np.isfinite(sizes), sizes, 1.0)
        scales = np.where(acts, 1 / np.sqrt(np.where(acts, diagonal, 1.0)), fallback)
        scaled = precision * np.outer(acts * scales, acts * scales)
        # The exact matrix is symmetric, so this measures the solver's error.
        floor = max(FLAT, 10 * np.abs(scaled - scaled.T).max(initial=0))
        curvatures, directions = np.linalg.eigh((scaled + scaled.T) / 2)
        self.unseen = curvatures < floor
        self.root = scales[:, None] * directions / np.sqrt(curvatures.clip(min=floor))

    def product(self, vector: Array) -> Array:
        return self.root @ (self.root.T @ vector)


def deviation(seen: Array, unseen: Array, size: Array | float) -> Array:
    """A standard deviation, from the variances along the seen and the unseen directions.

    It is infinite if the unseen ones matter, beside the others and beside the value's `size`.
    """
    is_open = unseen > seen + (1e-4 * size) ** 2
    return np.where(is_open, np.inf, np.sqrt(seen))
