"""Cubic splines on a lattice of pixels, at scattered points.

SciPy's take a pass over the points for each derivative, and together five times as long.
"""

import numpy as np

from thermoflow.core.arrays import Array

# So many points at a time stay in the processor's cache.
CHUNK = 4096
# The four B-splines that reach a cell, over (spline, power of the position within the cell).
_POLYNOMIALS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_DERIVATIVES = [np.polynomial.polynomial.polyder(_POLYNOMIALS, k, axis=1) for k in range(3)]


def spline_derivatives(coefficients: Array, points: Array, order: int) -> Array:
    """The derivatives of one order: over (how often along the second axis, point).

    The points are over (point, axis), in units of the lattice, and 1 or more from its edges.
    """
    corners = np.fmin(np.fmax(np.floor(points) - 1, 0), np.subtract(coefficients.shape, 4))
    within, corners = (points - corners - 1).T, corners.T.astype(np.intp)
    reach = (np.arange(4)[:, None] * coefficients.shape[1] + np.arange(4))[..., None]
    firsts = corners[0] * coefficients.shape[1] + corners[1]
    flat, found = coefficients.ravel(), np.empty((order + 1, len(points)))
    for start in range(0, len(points), CHUNK):
        part = slice(start, start + CHUNK)
        near, t = flat.take(firsts[part] + reach), within[:, part]
        powers = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=1)
        for k in range(order + 1):
            first, second = (
                _DERIVATIVES[n] @ powers[axis, : 4 - n] for axis, n in enumerate((order - k, k))
            )
            found[k, part] = np.einsum("ip,ip->p", first, np.einsum("ijp,jp->ip", near, second))
    return found
