"""The files and times of a series of shapes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thermoflow.case.data.frames import find_files
from thermoflow.case.sections.data import Data
from thermoflow.case.sections.time import Time
from thermoflow.core.arrays import Array
from thermoflow.core.errors import InputError

SUFFIXES = (".stl", ".vtp", ".vtu", ".vtk", ".ply", ".obj")


@dataclass(frozen=True)
class ShapeSeries:
    """With a `period`, the first file follows the last."""

    listed: list[Path]
    times: Array
    period: float | None

    @property
    def files(self) -> list[Path]:
        """A last one that only closes the period is left out."""
        return self.listed[: len(self.times)]


def find_shapes(settings: Data, folder: Path, time: Time) -> ShapeSeries:
    """Raises an InputError that starts with the key within the data's table."""
    try:
        files = find_files(folder, settings.shapes or [], suffixes=SUFFIXES)
    except InputError as error:
        raise InputError(f"shapes: {error}") from None
    if len(files) < 2:
        raise InputError(f"shapes: {files[0].name} is a single shape; give two or more")
    period = settings.period
    if not (settings.times or settings.interval or period):
        raise InputError("interval: missing; give the time between two shapes, `times` or `period`")
    interval = settings.interval or (period or 0) / len(files)
    times = np.array(settings.times or interval * np.arange(len(files)))
    if len(times) != len(files) or (np.diff(times) <= 0).any():
        raise InputError(f"times: give {len(files)} rising ones, one for each shape")
    span, slack = times[-1] - times[0], 1e-6 * np.diff(times).min()
    if period and span > period + slack:
        raise InputError(f"period: the shapes span {span:g}; give those of one period")
    if period:
        return ShapeSeries(files, times[times < times[0] + period - slack], period)
    if times[0] > slack or times[-1] < time.at(time.steps) - slack:
        raise InputError(
            f"shapes: they run from t = {times[0]:g} to {times[-1]:g}, but the case from 0 to "
            f"{time.at(time.steps):g}; add some, or give a `period` to repeat them"
        )
    return ShapeSeries(files, times, None)
