"""A flow half an interval earlier, by Euler's equations, with the flow across its edges held."""

import numpy as np
from scipy import fft

from thermoflow.core.arrays import Array

SWEEPS = 2
# As a share of a displacement's root mean square. A larger change means that the flow is too rough
# for one step, and is cut down.
LARGEST_CHANGE = 0.25


def rewound(moves: Array) -> Array:
    """The flow from which a linearly implicit step of half an interval leads to `moves`.

    That is d0 = d + P (d0 . grad d) / 2, where P leaves the part without divergence. Both are in
    pixels an interval, and over (column or row, row, column).
    """
    down, across = np.gradient(moves, axis=(1, 2))
    earlier = moves
    for _ in range(SWEEPS):
        change = _solenoidal_part(earlier[0] * across + earlier[1] * down) / 2
        size, limit = np.linalg.norm(change), LARGEST_CHANGE * np.linalg.norm(moves)
        earlier = moves + (change * (limit / size) if size > limit else change)
    return earlier


def _solenoidal_part(vectors: Array) -> Array:
    """The field with the same curl, no divergence, and no flow across the edges."""
    curl = np.gradient(vectors[0], axis=0) - np.gradient(vectors[1], axis=1)
    rows, columns = (np.pi * np.arange(1, count + 1) / count for count in curl.shape)
    stream = -fft.idstn(fft.dstn(curl) / (rows[:, None] ** 2 + columns**2))
    down, across = np.gradient(stream, edge_order=2)
    return np.array([down, -across])
