"""Local sizes of cells: `[mesh.sizes]`, as a function of position on a regular grid."""

import math
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import psutil
from scipy import ndimage

from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, suggest
from thermoflow.geometry.arrays import Mask, MeshArrays, Points
from thermoflow.geometry.naming import Naming
from thermoflow.language.expression import Expression

# Away from a fine place, cells grow by this share of their distance from it.
GROWTH = 0.35
MOST_POINTS = 4_000_000
# What Gmsh takes to make one.
BYTES_A_CELL = 1500


def memory_fault(cells: float, bytes_each: int = BYTES_A_CELL) -> str | None:
    """Why so many cells cannot be made, if they cannot. One rank makes them, whatever the job."""
    if cells * bytes_each <= psutil.virtual_memory().total:
        return None
    return f"about {cells:.1e} cells, too many for this machine's memory"


@dataclass(frozen=True)
class SizeField:
    """The largest size that a cell may have, at the points `origin + step * index`."""

    origin: Array
    step: float
    values: Array

    def __call__(self, points: Points) -> Array:
        indices = ((points - self.origin) / self.step).T
        return ndimage.map_coordinates(self.values, indices, order=1, mode="nearest")

    def in_units(self, unit: float, centre: Array | float = 0.0) -> "SizeField":
        """The same, for a shape that has been moved by -centre and then divided by the unit."""
        return SizeField((self.origin - centre) / unit, self.step / unit, self.values / unit)

    def write(self, path: Path) -> None:
        """As Gmsh's field `Structured` reads it."""
        missing = 3 - self.values.ndim
        origin, shape = [*self.origin, *[0.0] * missing], [*self.values.shape, *[1] * missing]
        header = struct.pack("=6d3i", *origin, *[self.step] * 3, *shape)
        path.write_bytes(header + np.ascontiguousarray(self.values, dtype=float).tobytes())

    def cell_count(self, plain: MeshArrays) -> float:
        """About how many cells it asks for, from a mesh of the same shape that lacks them."""
        corners, dimension = plain.points[plain.cells], self.values.ndim
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        densities = np.mean(
            [self(corner) ** -dimension for corner in corners.swapaxes(0, 1)], axis=0
        )
        return {2: 2.3 / 2, 3: 4.6 / 6}[dimension] * float(volumes @ densities)


def size_field(
    settings: Mesh, parameters: Mapping[str, Expression], plain: MeshArrays
) -> SizeField:
    """The sizes that a case asks for. Its boundaries are found on a `plain` mesh, without them."""
    finest = min(size.spacing for size in settings.sizes.values()) / settings.refinement
    extents = np.ptp(plain.points, axis=0)
    step = max(finest / 2, (extents.prod() / MOST_POINTS) ** (1 / len(extents)))
    origin, shape = plain.points.min(axis=0) - step, np.ceil(extents / step).astype(int) + 3
    values = np.full(shape, np.inf)
    for name, size in settings.sizes.items():
        marked = np.zeros(shape, dtype=bool)
        for place in size.on:
            if place in settings.regions:
                points = origin + step * np.moveaxis(np.indices(shape), 0, -1)
                tests = {place: settings.regions[place]}
                marked |= Naming(parameters, plain.extent).regions(tests, points)[place]
            elif place in plain.boundaries:
                for points in _spread_over(plain, plain.boundaries[place], step):
                    marked[tuple(((points - origin) / step).round().astype(int).T)] = True
            else:
                cure = suggest(place, [*plain.boundaries, *settings.regions])
                raise CaseError(f"mesh.sizes.{name}.on: the mesh has no place '{place}'; {cure}")
        # The marks lie up to a step from the place itself.
        beyond = step * (ndimage.distance_transform_edt(~marked) - 1) - size.distance
        values = np.minimum(values, size.spacing + GROWTH * beyond.clip(min=0))
    return SizeField(origin, step, values / settings.refinement)


def _spread_over(mesh: MeshArrays, chosen: Mask, step: float) -> Iterator[Points]:
    """Points on some facets, no farther apart than a step."""
    corners = mesh.points[mesh.facets[chosen]]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max()
    count = math.ceil(longest / step)
    for counts in product(range(count + 1), repeat=corners.shape[1] - 1):
        if sum(counts) <= count:
            yield np.array([*counts, count - sum(counts)]) / count @ corners
