"""How a fine figure differs from a coarse one, as far as the runs so far can tell."""

import numpy as np

from thermoflow.core.arrays import Array

# What is expected before any run, each as a share of the figure's own change over the longest
# step: of the factor, of the slope, and of what neither of them explains.
FACTOR, SLOPE, REST = 0.5, 0.5, 0.05
LEAST_FACTOR, LARGEST_FACTOR = 0.2, 5.0


def fit(fine: Array, coarse: Array, gram: Array, with_factor: bool) -> tuple[float, Array]:
    """The factor f and the weights w in   fine = f (coarse + sum of w_j s_j . s),   for any step s.

    `fine` and `coarse` are the figure's changes over the steps s_j from the centre, and `gram` has
    the products of those steps. This is the most likely fit if the three parts above are Gaussian.
    The rest grows as a step's square, so short steps are met closely and long ones loosely.
    """
    squares = gram.diagonal() / gram.diagonal().max()
    change = max(np.abs(coarse).max(), np.abs(fine).max())
    if not change:
        return 1.0, np.zeros(len(fine))
    by_slope = (SLOPE * change) ** 2 / gram.diagonal().max()
    by_factor = FACTOR**2 * np.outer(coarse, coarse) * with_factor
    noise = np.diag((REST * change * squares) ** 2 + (1e-7 * change) ** 2)
    shares = np.linalg.solve(by_factor + by_slope * gram + noise, fine - coarse)
    excess = FACTOR**2 * float(coarse @ shares) if with_factor else 0.0
    factor = min(max(1 + excess, LEAST_FACTOR), LARGEST_FACTOR)
    return factor, by_slope * np.linalg.solve(by_slope * gram + noise, fine / factor - coarse)
