"""The regular grid on which some sites lie, found from their coordinates."""

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.readers.measurements.values import Numbering

_ROUNDING = 0.02  # The share of a step by which printed coordinates may miss the grid.
_LEAST_FILLED = 0.05


def find_spacing(sites: Array) -> Array | None:
    """The steps (3, 3) of a grid along the axes that holds the sites (S, D), perhaps with gaps."""
    spacing, nodes = np.zeros((3, 3)), 1.0
    for axis, coordinates in enumerate(sites.T):
        levels = np.unique(coordinates)
        extent, gaps = np.ptp(levels), np.diff(levels)
        if extent <= 1e-9 * np.abs(sites).max():
            continue
        gaps = gaps[gaps > 1e-6 * extent]
        if not len(gaps):
            return None
        steps = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
        indices = (levels - levels[0]) * steps / extent
        if np.abs(indices - np.rint(indices)).max() > _ROUNDING:
            return None
        spacing[axis, axis] = extent / steps
        nodes *= steps + 1
    return spacing if spacing.any() and len(sites) >= _LEAST_FILLED * nodes else None


def grid_indices(sites: Array, spacing: Array) -> Numbering:
    """(S, 3): how many of each step lead to each site, from the grid's first corner."""
    offsets = np.zeros((len(sites), 3))
    offsets[:, : sites.shape[1]] = sites - sites[0]
    indices = np.rint(offsets @ np.linalg.pinv(spacing)).astype(np.intp)
    return indices - indices.min(axis=0)
