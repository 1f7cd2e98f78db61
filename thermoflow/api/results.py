"""What a run has left in its folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thermoflow.api.arguments import StrPath, as_path
from thermoflow.api.flags import naming_arguments
from thermoflow.core.arrays import Array
from thermoflow.store.folder import RunFolder
from thermoflow.store.summary import read_summary


@dataclass(frozen=True)
class ControlValues:
    """The values of one control, with its nodes sorted by x, y and z."""

    values: Array
    """The control's values, as an array over (time, node, component). It has all three axes even
    where one has a length of 1.
    """
    times: Array | None
    """The times at which the control has values, or None if it is constant in time."""
    points: Array | None
    """The positions of the control's nodes, as an array over (node, axis), or None if it is uniform
    in space.
    """


@dataclass(frozen=True)
class Results:
    """The results of a run: the contents of its summary.json and results.nc.

    It can also be given wherever the path of the run's folder is expected.
    """

    folder: Path
    """The run's folder."""
    summary: dict[str, Any]
    """The entries of summary.json. Its `status` tells how the run ended."""
    objective: Array
    """The objective at the start of each search and after each iteration. A simulation has none."""
    gradient_norm: Array
    """The norm of the gradient at the start of each search and after each iteration."""
    times: Array
    """The times at which the quantities were measured."""
    quantities: dict[str, Array]
    """Each quantity's values over `times`."""
    controls: dict[str, ControlValues]
    """The controls with which the run ended, as `ControlValues` by name."""

    def __fspath__(self) -> str:
        return str(self.folder)


def read_results(folder: StrPath) -> Results:
    """Read the folder of a run, and return its `Results`. This needs neither MPI nor Firedrake."""
    from thermoflow.store.results import read_if_written  # netCDF and SciPy are slow to load.

    run = RunFolder(as_path(folder, "a run's folder"))
    with naming_arguments():
        summary, stored = read_summary(run), read_if_written(run.results)
    controls = {n: ControlValues(c.values, c.times, c.points) for n, c in stored.controls.items()}
    series = stored.objective, stored.gradient_norm, stored.times
    return Results(run.path, summary, *series, stored.quantities, controls)
