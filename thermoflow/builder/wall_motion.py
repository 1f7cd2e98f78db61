"""A series of shapes as data: the displacement of a mesh's boundary, smooth in time."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.interpolate import BSpline, make_interp_spline

from thermoflow.case.data.recording import Frame, Recording
from thermoflow.case.data.shape_series import ShapeSeries
from thermoflow.case.loader import CaseFile
from thermoflow.case.references import uses
from thermoflow.case.timing.time_basis import Levels
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.exchange import Stretches, in_turn
from thermoflow.core.parallel import on_root
from thermoflow.elements.forms.nodal import nodal_weights
from thermoflow.geometry.arrays import Mask
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.files.shapes_in_time import StoredShape, displacements

# As a share of the first shape's size: how far a wall that follows the data may lie from it.
LARGEST_GAP = 0.05
T = TypeVar("T")


def wall_motion(source: CaseFile, name: str, domain: Domain) -> Recording:
    """Its frames are the coefficients of a cubic spline, of which four count at any time."""
    series, settings = source.shapes[name], source.case.data[name]
    spline = _spline(series)

    def on(space: Any) -> Frame:
        def nodes_on(places: list[str]) -> Mask:
            weights = nodal_weights(space, domain.nodal_measure(places, space))
            return weights[:: domain.dimension] > 0

        boundary = nodes_on(list(domain.places.boundaries))
        points = domain.node_coordinates(space)[boundary] / settings.scale
        points = np.pad(points, ((0, 0), (0, 3 - domain.dimension)))
        shapes = _ShapesAtPoints(source, name, domain.comm, points)
        moves, gaps = shapes.moves[..., : domain.dimension], shapes.gaps
        _refuse_gaps(source, name, domain, shapes.size, lambda on: gaps[nodes_on(on)[boundary]])
        coefficients = np.tensordot(spline.c, settings.scale * moves, 1)

        def frame(index: int) -> Array:
            values = np.zeros((len(boundary), domain.dimension))
            values[boundary] = coefficients[index]
            return values.ravel()

        return frame

    return Recording((domain.dimension,), "vertex", partial(_levels_at, spline, series), on)


class _ShapesAtPoints:
    """A series of shapes, at the places on the first that are nearest to this rank's points.

    Rank 0 reads the files, and holds the first shape and one other. Making one is collective.
    """

    def __init__(self, source: CaseFile, name: str, comm: MPI.Comm, points: Array) -> None:
        self._name, self._comm = name, comm
        paths, variable = source.shapes[name].files, source.case.data[name].variable
        first = self._read(lambda: StoredShape(paths[0]))
        vertices = first.points if first else np.zeros((0, 3))
        self.size: float = comm.bcast(np.ptp(vertices, axis=0).max() if first else None)
        """How large the first shape is across."""
        nearest, on_shape = self._nearest(first, points), Stretches(comm, len(vertices))
        used, columns = np.unique(nearest.indices, return_inverse=True)
        weights = sparse.csr_array(
            (nearest.data, columns, nearest.indptr), (len(points), len(used))
        )

        def at_points(values: Array | None) -> Array:
            return weights @ on_shape.fetch(vertices if values is None else values, used)

        self.gaps = np.linalg.norm(at_points(vertices) - points, axis=1)
        """How far each point lies from the first shape."""
        series = displacements(first, paths[1:], variable) if first else iter(())
        self.moves = np.array([at_points(self._read(lambda: next(series))) for _ in paths])
        """The displacement over (file, point, axis)."""

    def _nearest(self, first: StoredShape | None, points: Array) -> sparse.csr_array:
        """From values on the first shape to those places. Rank 0 answers one rank at a time."""
        own = None
        for rank, asked in enumerate(in_turn(self._comm, points)):
            assert first
            if rank:
                self._comm.send(first.nearest(asked), dest=rank)
            else:
                own = first.nearest(asked)
        return self._comm.recv(source=0) if own is None else own

    def _read(self, task: Callable[[], T]) -> T | None:
        def explained() -> T:
            try:
                return task()
            except (ValueError, OSError) as error:
                raise CaseError(f"data.{self._name}.shapes: {error}") from None

        return on_root(self._comm, explained)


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
    size: float,
    gaps_on: Callable[[list[str]], Array],
) -> None:
    """The walls that follow the data must lie on the first shape. Ports may only cap it."""
    first = source.shapes[name].files[0]
    places = {place for use in uses(source.case) if name in use.names for place in use.on}
    largest = {
        place: domain.comm.allreduce(gaps_on([place]).max(initial=0), op=max)
        for place in sorted(places & set(domain.places.boundaries))
    }
    if largest and min(largest.values()) > LARGEST_GAP * size:
        place, scale = min(largest, key=largest.__getitem__), source.case.data[name].scale
        raise CaseError(
            f"data.{name}.shapes: the boundary '{place}' lies up to {scale * largest[place]:.3g} "
            f"from {first.name}, which is {scale * size:.3g} across; mesh that first shape, "
            f"and give data.{name}.scale the value of mesh.scale"
        )
