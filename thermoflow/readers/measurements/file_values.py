"""What the reader of any format returns: values in the file's own axes and units."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.readers.measurements.values import Numbering

Selection = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class FileValues:
    """The contents of a file, laid out as in `MeasuredValues`, except that sites are not padded."""

    path: Path
    kind: str
    sites: Array
    times: Array | None
    site_numbers: Numbering
    frame_numbers: Numbering
    values: Array
    directions: Array | None = None
    deviations: Array | None = None
    window: Array | None = None
    spacing: Array | None = None
    venc: Array | None = None
    """In m/s."""
    units: dict[str, str] = field(default_factory=dict)
    """Those that the file names, by role: x, y, z, t, and `value0`, `deviation0` and so on."""
    pixel_size: Sequence[float] | None = None
    """In metres along x and y, if the file gives it."""
    pulse_interval: float | None = None
    """In seconds, if the file gives it."""
    notes: list[str] = field(default_factory=list)

    @classmethod
    def from_rows(
        cls,
        path: Path,
        kind: str,
        positions: Array,
        times: Array | None,
        values: Array,
        **more: Any,
    ) -> Self:
        """From a position (N, D) and perhaps a time (N,) for each row of values."""
        sites, site_numbers = distinct_rows(positions)
        frame_numbers = np.zeros(len(values), np.intp)
        if times is not None:
            times, frame_numbers = np.unique(times, return_inverse=True)
        return cls(path, kind, sites, times, site_numbers, frame_numbers, values, **more)

    @classmethod
    def from_frames(
        cls, path: Path, kind: str, sites: Array, times: Array | None, values: Array, **more: Any
    ) -> Self:
        """From values (F, S, C) at the same sites (S, D) in each frame."""
        frames, count, components = values.shape
        site_numbers = np.tile(np.arange(count), frames)
        frame_numbers = np.repeat(np.arange(frames), count)
        rows = values.reshape(-1, components)
        return cls(path, kind, sites, times, site_numbers, frame_numbers, rows, **more)

    @property
    def frame_count(self) -> int:
        return int(self.frame_numbers.max(initial=0)) + 1

    def without_value(self, marker: float) -> Self:
        """The same, in which a row is invalid if all its components equal the `marker`."""
        marked = np.isclose(self.values, marker, rtol=1e-6, atol=0).all(axis=1, keepdims=True)
        return replace(self, values=np.where(marked, np.nan, self.values))

    def at_sites(self, kept: Selection) -> Self:
        """The same without the sites that are not `kept`."""
        rows = kept[self.site_numbers]
        return replace(
            self,
            sites=self.sites[kept],
            site_numbers=(np.cumsum(kept) - 1)[self.site_numbers[rows]],
            frame_numbers=self.frame_numbers[rows],
            values=self.values[rows],
            deviations=None if self.deviations is None else self.deviations[rows],
        )


def distinct_rows(rows: Array) -> tuple[Array, Numbering]:
    """The distinct rows in the order of their first appearance, and which of them each row is."""
    repeats = np.flatnonzero((rows == rows[:1]).all(axis=1))
    if len(repeats) > 1 and len(rows) % (period := repeats[1]) == 0:
        frames = rows.reshape(len(rows) // period, period, rows.shape[1])
        if (frames == frames[0]).all():  # Each frame lists the same sites, so one is sorted.
            distinct, numbers = distinct_rows(frames[0])
            return distinct, np.tile(numbers, len(frames))
    keys = np.zeros(len(rows), np.intp)
    for column in rows.T:  # Several times quicker than `np.unique` along an axis.
        levels, numbers = np.unique(column, return_inverse=True)
        keys = np.unique(keys * len(levels) + numbers, return_inverse=True)[1]
    _, first = np.unique(keys, return_index=True)
    order = np.argsort(first)
    return rows[first[order]], np.argsort(order)[keys]


def stated_units(length: str = "", value: str = "", time: str = "") -> dict[str, str]:
    """The `units` of a file that has one unit for all lengths, and one for all components."""
    units = dict.fromkeys("xyz", length) | {f"value{i}": value for i in range(3)} | {"t": time}
    return {role: unit for role, unit in units.items() if unit}
