"""Measured values, with where and when they were taken."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array

Numbering = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class MeasuredValues:
    """N rows of C components, each taken at one of S sites and one of F times.

    They lie in the case's axes, and are in SI wherever the file or the case names units.
    """

    sites: Array
    """(S, 3): the distinct positions, padded with zeros."""
    dimension: int
    """How many coordinates the file gave. A time series has none, and one site."""
    times: Array | None
    """(F,), rising; or None if the file has none."""
    site_numbers: Numbering
    """(N,): the site of each row."""
    frame_numbers: Numbering
    """(N,): the time of each row, or zeros if there are no times."""
    values: Array
    """(N, C), and NaN where invalid."""
    directions: Array | None = None
    """(C, 3): the unit vector along which each component was measured; None for a scalar."""
    deviations: Array | None = None
    """(N, C): the standard deviation of each value. It is positive wherever the value is valid."""
    window: Array | None = None
    """(3, 3): its rows are the edges of the window or voxel over which one value is an average.
    A direction with no extent has a row of zeros.
    """
    spacing: Array | None = None
    """(3, 3): likewise the steps between the sites, if they form a grid."""
    venc: Array | None = None
    """(C,): the velocity at which the phase of an MRI scan reaches pi."""
    kind: str = "table"
    """The format's name, for people."""
    units: str = ""
    """Which units were found, and how they were converted."""
    notes: list[str] = field(default_factory=list)
    """Doubts, which are to be raised as warnings."""
