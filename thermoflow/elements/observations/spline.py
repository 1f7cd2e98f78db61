"""Cubic splines on a lattice of pixels, at scattered points.

SciPy's take a pass over the points for each derivative, and together several times as long.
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

    The points are over (axis, point), in units of the lattice. One that is less than 1 from an edge
    counts as being that far.
    """
    ends, width = np.reshape(coefficients.shape, (2, 1)) - 2, coefficients.shape[1]
    reach = (np.arange(-1, 3)[:, None] * width + np.arange(-1, 3))[..., None]
    flat, found = coefficients.ravel(), np.empty((order + 1, points.shape[1]))
    for start in range(0, points.shape[1], CHUNK):
        places = np.ascontiguousarray(points[:, start : start + CHUNK]).clip(1, ends)
        cells = np.fmin(np.floor(places), ends - 1)
        near, t = flat.take((cells[0] * width + cells[1]).astype(np.intp) + reach), places - cells
        powers = np.stack([np.ones_like(t), t, t * t, t * t * t], axis=1)
        for k in range(order + 1):
            first, second = (
                _DERIVATIVES[n] @ powers[axis, : 4 - n] for axis, n in enumerate((order - k, k))
            )
            along = np.einsum("ijp,jp->ip", near, second)
            found[k, start : start + CHUNK] = np.einsum("ip,ip->p", first, along)
    return found
