"""A domain with its vertices where a displacement has put them."""

from copy import copy
from functools import cached_property

import firedrake as fd
import numpy as np

from thermoflow.case.checks.places import REST
from thermoflow.core.arrays import Array
from thermoflow.geometry.arrays import Indices
from thermoflow.geometry.domain import Domain
from thermoflow.internals.backend import backend

# The corners of Firedrake's quadrilateral, in order around it, and those of each of its sides.
_AROUND_A_SQUARE = [0, 2, 3, 1]
_SIDES_OF_A_SQUARE = [[0, 1], [2, 3], [0, 2], [1, 3]]


class ShapedDomain(Domain):
    """A second view of a domain, for output and for meshing. No form is assembled on it.

    It has the cells, the numbers of nodes and the names of the one at `rest`. Making one is
    collective, and so is every method.
    """

    def __init__(self, rest: Domain, displacement: fd.Function) -> None:
        """`displacement` is linear in each cell. Its values are copied."""
        for name, value in vars(rest).items():
            if not isinstance(getattr(Domain, name, None), cached_property):
                setattr(self, name, value)
        self.rest = rest
        coordinates = fd.Function(rest.mesh.coordinates.function_space())
        own = len(coordinates.dat.data_ro)
        coordinates.dat.data_wo[:] = (rest.points + self._at_points(displacement))[:own]
        self.mesh = fd.Mesh(coordinates)
        self.bounds = self._bounds_of(self.points)

    def framed(self, bounds: Array) -> "ShapedDomain":
        """The same with other bounds, within which pictures are taken."""
        other = copy(self)
        other.bounds = bounds
        return other

    @property
    def cells(self) -> Indices:
        """This rank's own cells, as nodes of `points`. A quadrilateral's go around it."""
        cells = self.mesh.coordinates.cell_node_map().values
        return cells[:, _AROUND_A_SQUARE] if self.quadrilateral else cells

    @cached_property
    def cell_patches(self) -> Indices:
        """The patch of each of the `cells`."""
        patches = np.full(self.own_cell_count, REST)
        for patch in sorted(self.places.cell_patches):
            patches[backend().own_cells(self.rest.mesh, (patch,))] = patch
        return patches

    @cached_property
    def numbers(self) -> Indices:
        """A number for each of the `points`, which is the same on all ranks and any number of them.

        A vertex on a periodic seam has one number at each end.
        """
        numbers = fd.Function(fd.FunctionSpace(self.rest.mesh, "CG", 1))
        numbers.dat.data_wo[:] = self.rest.node_numbers(numbers.function_space())
        found, count = self._at_points(numbers).astype(np.int64), numbers.function_space().dim()
        for axis, lower, upper in self.facts.seams:
            found += count * (self.rest.points[:, axis] > upper - 1e-10 * (upper - lower))
            count *= 2
        return found

    def facets(self, patches: frozenset[int]) -> tuple[Indices, Indices]:
        """This rank's own facets in some patches, and the number of the cell behind each.

        Their corners are nodes of `points`, in the order that makes `area_vectors` point outward.
        """
        owners, sides = backend().own_facets(self.rest.mesh, tuple(sorted(patches)))
        cells = self.mesh.coordinates.cell_node_map().values[owners]
        facets = np.take_along_axis(cells, self._sides[sides], axis=1)
        corners, inside = self.points[facets], self.points[cells].mean(axis=1, keepdims=True)
        is_inward = np.linalg.det(corners - inside) < 0
        return np.where(is_inward[:, None], facets[:, ::-1], facets), owners

    @property
    def _sides(self) -> Indices:
        """The corners of each side of Firedrake's cell."""
        if self.quadrilateral:
            return np.array(_SIDES_OF_A_SQUARE)
        corners = range(self.dimension + 1)
        return np.array([[corner for corner in corners if corner != side] for side in corners])

    def _at_points(self, function: fd.Function) -> Array:
        """A linear function at the `points`, of which a periodic mesh has some for each cell."""
        values = function.dat.data_ro_with_halos
        nodes = self.rest.mesh.coordinates.cell_node_map().values_with_halo
        found = np.zeros((len(self.rest.points), *values.shape[1:]))
        found[nodes] = values[function.cell_node_map().values_with_halo]
        return found
