"""The largest size that each derived field reaches in the frames that are written, and where."""

from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.record.checks.findings import ALIKE, peak

_PREFIX = "peak_"
_SIZE, _TIME, _PLACE = 0, 1, slice(2, None)


def record_peaks(
    comm: MPI.Comm,
    sizes: Mapping[str, Array],
    points: Array,
    time: float,
    arrays: MutableMapping[str, Array],
) -> None:
    """Keep among a recorder's `arrays` those of a frame's peaks that are the highest so far.

    `sizes` are each field's at this rank's `points`. Collective.
    """
    for name, values in sizes.items():
        known = np.where(np.isfinite(values), values, 0.0)
        size, place = peak(comm, known, points)
        earlier = arrays.get(_PREFIX + name)
        if earlier is None or size > (1 + ALIKE) * earlier[_SIZE]:
            arrays[_PREFIX + name] = np.array([size, time, *place])


def peak_entries(arrays: Mapping[str, Array]) -> dict[str, dict[str, Any]]:
    """The summary's `peaks`."""
    return {
        key.removeprefix(_PREFIX): {
            "value": float(row[_SIZE]),
            "time": float(row[_TIME]),
            "place": row[_PLACE].tolist(),
        }
        for key, row in arrays.items()
        if key.startswith(_PREFIX)
    }
