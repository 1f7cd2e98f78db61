"""From a table's values as they were read to those that a run can be compared with.

One rank does this. What all ranks need of it is small, and is in a `Campaign`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.case.data.measured import read_measured
from thermoflow.case.data.synthetic import planned_values
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import names_used, with_derived_quantities
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.exposure import step_weights, within_run
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.elements.observations.measured.rows import RowShare
from thermoflow.elements.observations.measured.windows import window_edges
from thermoflow.readers.measurements.values import MeasuredValues


@dataclass(frozen=True)
class Campaign:
    """What is the same for all rows of a table of measurements."""

    times: Array | None
    weights: sparse.csc_array
    """How much each step counts in each frame."""
    directions: Array
    """Over (measured component, the field's component)."""
    edges: Array
    """Those of a window, as rows."""
    venc: Array | None
    bounds: Array
    """The lowest corner of the valid values' positions, and the highest."""
    lines: list[str]
    """What `check` says of the files."""
    notes: list[str]


def select(source: CaseFile, name: str, dimension: int, vector: bool) -> tuple[Campaign, RowShare]:
    """`dimension` is that of the mesh, or 0 for a curve."""
    case, key = source.case, f"measurements.{name}"
    table = case.measurements[name]
    if table.synthetic:
        data = planned_values(case, name, dimension, vector)
    else:
        data = read_measured(table, source.path.parent, vector, f"{key}.file", table.field)
    selection = _Selection(case, name, data, dimension)
    return selection.campaign(), selection.share()


class _Selection:
    """The rows, sites, frames and components that count."""

    def __init__(self, case: ParsedCase, name: str, data: MeasuredValues, dimension: int) -> None:
        self._case, self._data, self._dimension = case, data, dimension
        self._table, self._key = case.measurements[name], f"measurements.{name}"
        self._origin = f"{self._key}.{'synthetic' if self._table.synthetic else 'file'}"
        self._notes = [f"{self._origin}: {note}" for note in data.notes]
        self._components = self._components_in_mesh()
        self._valid = np.isfinite(data.values[:, self._components])
        # Synthetic rows all stay, so that the true run has the same ones whatever their gaps.
        wanted = self._valid.any(axis=1) | bool(self._table.synthetic)
        if not self._valid.any():
            raise CaseError(
                f"{self._origin}: none of its values is valid; check its marks and mask"
            )
        self._rows = np.flatnonzero(wanted & self._in_time())
        if not len(self._rows):
            assert data.times is not None
            span = f"t = {data.times[0]:g} to {data.times[-1]:g}"
            raise CaseError(f"{self._key}.between: it leaves no valid value of {span}; widen it")
        sites, self._site_numbers = np.unique(data.site_numbers[self._rows], return_inverse=True)
        frames, self._frame_numbers = np.unique(data.frame_numbers[self._rows], return_inverse=True)
        self._sites = self._sites_in_mesh(data.sites[sites])
        self._times = None if data.times is None else data.times[frames]

    def share(self) -> RowShare:
        chosen = np.ix_(self._rows, self._components)
        return RowShare(
            self._sites,
            self._site_numbers,
            self._frame_numbers,
            self._data.values[chosen].astype(float),
            np.broadcast_to(self._noise(), self._data.values.shape)[chosen].astype(float),
            np.arange(len(self._rows)),
        )

    def campaign(self) -> Campaign:
        data, dimension = self._data, self._dimension
        directions, edges = np.ones((1, 1)), np.zeros((0, 0))
        if data.directions is not None:
            directions = data.directions[self._components, :dimension]
        if dimension:
            edges = window_edges(self._table, data, dimension, self._key)
        venc = None if data.venc is None else data.venc[self._components]
        bounds = np.array([self._sites.min(axis=0), self._sites.max(axis=0)])
        weights, lines = self._weights(), self._describe(bounds)
        return Campaign(self._times, weights, directions, edges, venc, bounds, lines, self._notes)

    def _components_in_mesh(self) -> NDArray[np.intp]:
        directions = self._data.directions
        if directions is None:
            return np.arange(1)
        within = np.linalg.norm(directions[:, self._dimension :], axis=1) < 1e-3
        if not within.any():
            raise CaseError(
                f"{self._origin}: none of its components lies in the plane of the mesh; turn it "
                "with `axes`, or use a 3D mesh"
            )
        if not within.all():
            self._notes.append(
                f"{self._origin}: the mesh is {self._dimension}D, so the component across it is "
                "left out"
            )
        return np.flatnonzero(within)

    def _sites_in_mesh(self, sites: Array) -> Array:
        field, dimension = self._table.field, self._dimension
        if not dimension and len(sites) > 1:
            raise CaseError(
                f"{self._origin}: it has {len(sites):,} positions, but {field} is one number at a "
                "time; name a field, or give a table of times and values"
            )
        if dimension and not self._data.dimension:
            raise CaseError(
                f"{self._origin}: it has no positions, but {field} is a field; add the columns x "
                "and y, or define a quantity such as a probe and measure that"
            )
        spread = np.ptp(sites, axis=0)
        if dimension and (beyond := np.flatnonzero(spread[dimension:] > 1e-4 * spread.max())).size:
            raise CaseError(
                f"{self._origin}: its positions vary in {'xyz'[dimension + beyond[0]]}, but the "
                f"mesh is {dimension}D; give one plane of them, and turn it with `axes` if need be"
            )
        return sites[:, :dimension].astype(float)

    def _in_time(self) -> NDArray[np.bool_] | bool:
        data, between = self._data, self._table.between
        if between is None:
            return True
        if data.times is None:
            raise CaseError(f"{self._key}.between: the values have no times; remove it")
        slack = 1e-9 * np.abs(data.times).max()
        within = (between[0] - slack <= data.times) & (data.times <= between[1] + slack)
        return np.asarray(within[data.frame_numbers])

    def _noise(self) -> Array:
        table, data = self._table, self._data
        if table.snr:
            if data.venc is None:
                raise CaseError(f"{self._key}.snr: it is for MRI; give `venc` too, or else `noise`")
            return np.sqrt(2) * data.venc / (np.pi * table.snr)
        if table.noise:
            if len(table.noise) not in (1, count := data.values.shape[1]):
                raise CaseError(
                    f"{self._key}.noise: the values have {count} component(s); match it"
                )
            return np.array(table.noise)
        if data.deviations is None:
            raise CaseError(
                f"{self._key}.noise: missing, and the values come with no deviations; give the "
                "standard deviation of one value" + ("" if data.venc is None else ", or `snr`")
            )
        return data.deviations

    def _weights(self) -> sparse.csc_array:
        case, table, time = self._case, self._table, self._case.time
        end, period = time.at(time.steps), case.period_of(table)
        if time.steady:
            frames = 1 if self._times is None else len(self._times)
            return sparse.csc_array(np.tile([0.0, 1.0], (frames, 1)))
        if self._times is None:
            if table.field not in case.averages and not table.synthetic:
                self._notes.append(
                    f"{self._origin}: it has no times, so it is compared with the end of the run, "
                    f"t = {end:g}; say when it was taken with `times`"
                )
            moments = np.array([end - table.exposure / 2])
        else:
            moments = self._times
        if period and table.exposure > period:
            raise CaseError(f"{self._key}.exposure: it is longer than a beat; shorten it")
        if not period and not within_run(time, moments, table.exposure).all():
            first, last = moments[0] - table.exposure / 2, moments[-1] + table.exposure / 2
            raise CaseError(
                f"{self._origin}: it was measured from t = {first:g} to {last:g}, but the run "
                f"lasts from 0 to {end:g}; check `time_unit` and `start_time`, lengthen the run, "
                "choose a part with `between`, or give the `period`"
            )
        # No equation gives the pressure at the very start.
        first_step = int(not case.repeats and _needs_pressure(case, table.field))
        return step_weights(time, moments, table.exposure, period, first_step)

    def _describe(self, bounds: Array) -> list[str]:
        data = self._data
        counts = f"{len(data.values):,} x {data.values.shape[1]} values of {self._table.field}"
        extents = [
            f"{axis} = {low:.4g} to {high:.4g}"
            for axis, (low, high) in zip("xyz", bounds.T, strict=False)
        ]
        if self._times is not None:
            extents.append(f"t = {self._times[0]:g} to {self._times[-1]:g}")
        validity = f"{100 * self._valid.mean():.4g} % valid"
        if not self._table.synthetic:
            peak = np.sqrt(np.nansum(data.values[self._rows] ** 2, axis=1).max())
            validity += f", peak {'size' if data.directions is None else 'speed'} {peak:.4g}"
        lines = [f"{counts} ({data.kind}), {validity}", f"units: {data.units or 'as in the case'}"]
        return [*lines, f"extent: {', '.join(extents)}"] if extents else lines


def _needs_pressure(case: ParsedCase, field: str) -> bool:
    """Whether a field or a quantity is, or follows from, the pressure."""
    definitions, pending, seen = with_derived_quantities(case), [field], {field}
    while pending:
        if quantity := case.quantities.get(pending.pop()):
            expression = quantity.integrand or quantity.value
            assert expression
            pending += names_used(definitions, expression) - seen
            seen.update(pending)
    return "pressure" in seen
