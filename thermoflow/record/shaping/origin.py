"""Which shape of an earlier run a case's mesh has: that from which it started, or its result.

The case may be on a finer mesh of either, which no file's name would tell. So walls are compared.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import InputError
from thermoflow.core.parallel import from_root
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.shaped.sizes import edge_length
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store import stored_shape
from thermoflow.store.folder import RunFolder
from thermoflow.store.results import read_extras
from thermoflow.store.stored_control import StoredControl
from thermoflow.store.stored_shape import StoredWall

SAMPLED_FACETS = 500
# Two meshes of one wall lie less far apart, as a share of the longer ones' edges.
SAME_WALL = 0.15


@dataclass(frozen=True)
class EarlierShape:
    """The shape of the run in a folder, as it bears on a case."""

    folder: RunFolder
    is_reached: bool
    """Whether the case's mesh has that run's last shape already."""
    starts_alike: bool
    """Whether it has that run's first shape."""
    was_remeshed: bool

    @classmethod
    def find(cls, problem: DiscreteProblem, path: Path) -> "EarlierShape | None":
        """None if that run had no shape, or one that does not compare. Collective."""
        folder, domain = RunFolder(path), problem.domain
        stored = from_root(problem.comm, lambda: _read(folder))
        if not (stored and isinstance(domain, Domain) and domain.places.boundaries):
            return None
        start, end, remeshes = stored
        if start.shape[2] != domain.dimension:
            return None
        (from_start, edges), (from_end, _) = (_gap(domain, wall) for wall in (start, end))
        is_reached = from_end < from_start / 2
        return cls(folder, is_reached, from_start < SAME_WALL * edges, remeshes > 0)

    def require_usable(self, problem: DiscreteProblem) -> None:
        if self.was_remeshed and problem.case.shape and not self.is_reached:
            raise InputError(
                f"--control {self.folder.path}: that run was remeshed, so its shape is no "
                f"displacement of this mesh; {self._cure(problem)}, and keep --control for any "
                "other controls"
            )

    def doubt(self, problem: DiscreteProblem) -> Doubt | None:
        """A warning if the case does not get that run's shape."""
        if self.is_reached or (problem.case.shape and self.starts_alike):
            return None
        reason = "this case has no [shape], so it runs without that run's shape"
        if problem.case.shape:
            reason = "its walls started elsewhere, so their displacement gives another shape here"
        message = f"--control {self.folder.path}: {reason}; for that one, {self._cure(problem)}"
        return Doubt("other_shape", message)

    def _cure(self, problem: DiscreteProblem) -> str:
        axis = ", axisymmetric = true" if problem.case.mesh.axisymmetric else ""
        return f'set mesh = {{ file = "{self.folder.shape_mesh.resolve()}"{axis} }}'


def _read(folder: RunFolder) -> tuple[Array, Array, int] | None:
    """Some facets of the walls at the start and at the end, and the number of remeshings."""
    with read_extras(folder.results, stored_shape.ROLE) as arrays:
        if not arrays:
            return None
        start, end = (
            StoredWall.read(arrays, name, SAMPLED_FACETS).corners
            for name in (stored_shape.START, stored_shape.END)
        )
        return start, end, int(arrays[stored_shape.REMESHES].values[...])


def _gap(domain: Domain, wall: Array) -> tuple[float, float]:
    """The mean distance of a wall's corners from the mesh's boundary, and the edges' length there.

    That is the length of the wall's own edges, or of the mesh's if those are longer.
    """
    corners, facets = wall.reshape(-1, wall.shape[2]), domain.simplices([*domain.places.boundaries])
    distances, lengths = np.full(len(corners), np.inf), np.zeros(len(corners))
    if len(facets):
        own = domain.points[facets]
        sizes = edge_length(own).repeat(domain.dimension)[None, :, None]
        cells = np.arange(facets.size).reshape(facets.shape)
        boundary = StoredControl("", sizes, False, None, own.reshape(-1, own.shape[2]), cells, 1)
        values, distances = boundary.interpolate(sizes, corners)
        lengths = values.ravel()
    nearest = distances.copy()
    domain.comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MIN)
    lengths = np.where(distances == nearest, lengths, 0.0)
    domain.comm.Allreduce(MPI.IN_PLACE, lengths, op=MPI.MAX)
    return float(nearest.mean()), float(max(lengths.mean(), edge_length(wall).mean()))
