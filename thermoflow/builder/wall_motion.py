"""A series of shapes as data: the displacement of a mesh's boundary, smooth in time."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from thermoflow.case.data.recording import Frame, Recording
from thermoflow.case.data.shape_series import ShapeSeries
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import uses
from thermoflow.case.timing.time_basis import Levels
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import together
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.geometry.arrays import Mask
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.files.shapes_in_time import StoredShape, read_motion

# As a share of the first shape's size: how far a wall that follows the data may lie from it.
LARGEST_GAP = 0.05


def wall_motion(source: CaseFile, name: str, domain: Domain) -> Recording:
    """Its frames are the coefficients of a cubic spline, of which four count at any time."""
    series, settings = source.shapes[name], source.case.data[name]

    def read() -> tuple[StoredShape, Array]:
        try:
            return read_motion(series.files, settings.variable)
        except (ValueError, OSError) as error:
            raise CaseError(f"data.{name}.shapes: {error}") from None

    first, moves = together(domain.comm, read)
    spline = _spline(series)
    coefficients = np.tensordot(spline.c, settings.scale * moves[..., : domain.dimension], 1)

    def on(space: Any) -> Frame:
        def nodes_on(places: list[str]) -> Mask:
            weights = nodal_weights(space, domain.nodal_measure(places, space))
            return weights[:: domain.dimension] > 0

        boundary = nodes_on(list(domain.places.boundaries))
        points = domain.node_coordinates(space)[boundary] / settings.scale
        points = np.pad(points, ((0, 0), (0, 3 - domain.dimension)))
        nearest = first.nearest(points)
        gaps = np.linalg.norm(nearest @ first.points - points, axis=1)
        _refuse_gaps(source, name, domain, first, lambda places: gaps[nodes_on(places)[boundary]])
        at_boundary = cache(lambda index: nearest @ coefficients[index])

        def frame(index: int) -> Array:
            values = np.zeros((len(boundary), domain.dimension))
            values[boundary] = at_boundary(index)
            return values.ravel()

        return frame

    return Recording((domain.dimension,), "vertex", partial(_levels_at, spline, series), on)


def _spline(series: ShapeSeries) -> BSpline:
    """The one through unit values at each time in turn. Any other is a sum of those."""
    times, units = series.times, np.eye(len(series.times))
    if series.period:
        closed = np.append(times, times[0] + series.period), np.vstack([units, units[0]])
        return make_interp_spline(*closed, k=3, bc_type="periodic")
    return make_interp_spline(times, units, k=min(3, len(times) - 1))


def _levels_at(spline: BSpline, series: ShapeSeries, time: float) -> Levels:
    start = series.times[0]
    time = start + (time - start) % series.period if series.period else time
    row = BSpline.design_matrix([time], spline.t, spline.k, extrapolate=True)
    return tuple(zip(row.indices.tolist(), row.data.tolist(), strict=True))


def _refuse_gaps(
    source: CaseFile,
    name: str,
    domain: Domain,
    first: StoredShape,
    gaps_on: Callable[[list[str]], Array],
) -> None:
    """The walls that follow the data must lie on the first shape. Ports may only cap it."""
    size = np.ptp(first.points, axis=0).max()
    places = {place for use in uses(source.case) if name in use.names for place in use.on}
    largest = {
        place: domain.comm.allreduce(gaps_on([place]).max(initial=0), op=max)
        for place in sorted(places & set(domain.places.boundaries))
    }
    if largest and min(largest.values()) > LARGEST_GAP * size:
        place, scale = min(largest, key=largest.__getitem__), source.case.data[name].scale
        raise CaseError(
            f"data.{name}.shapes: the boundary '{place}' lies up to {scale * largest[place]:.3g} "
            f"from {first.path.name}, which is {scale * size:.3g} across; mesh that first shape, "
            f"and give data.{name}.scale the value of mesh.scale"
        )
