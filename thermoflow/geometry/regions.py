"""The regions of a distributed mesh as functions, and the interfaces between them as measures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.case.checks.places import REST, Interface, Places
from thermoflow.core.parallel import on_any
from thermoflow.core.spaces import node_degree
from thermoflow.geometry.quadrature import nodal_rule
from thermoflow.internals.backend import backend


@dataclass(frozen=True)
class OneSided:
    """A measure on interfaces, which takes an integrand's values and normal from their near side.

    Each of its `parts` is a measure on inner facets, and the indicators of the near and the far
    side. Facets that do not lie between those two count for nothing.
    """

    parts: Sequence[tuple[ufl.Measure, fd.Function, fd.Function]]

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        value, forms = ufl.as_ufl(integrand), []
        for measure, near, far in self.parts:
            on_minus = ufl.conditional(near("-") * far("+") > 0.5, value("-"), 0)
            forms.append(
                ufl.conditional(near("+") * far("-") > 0.5, value("+"), on_minus) * measure
            )
        return sum(forms[1:], forms[0])


class MeshRegions:
    """Each function and measure is made once, when it is first asked for. That is collective."""

    def __init__(self, mesh: fd.MeshGeometry, places: Places) -> None:
        self._mesh, self._places = mesh, places
        self.indicator = cache(self._indicator)
        self._measures: dict[Interface, ufl.Measure | None] = {}

    def touch(self, interface: Interface) -> bool:
        """Whether its two sides share any facet."""
        return self._facets(interface) is not None

    def measure(self, interfaces: Sequence[Interface], **quadrature: object) -> OneSided:
        """On those whose sides touch, of which there must be one."""
        return OneSided(
            [
                (
                    facets(**quadrature),
                    self.indicator(interface.near),
                    self.indicator(interface.far),
                )
                for interface in interfaces
                if (facets := self._facets(interface)) is not None
            ]
        )

    def nodal_measure(self, interfaces: Sequence[Interface], space: fd.FunctionSpace) -> OneSided:
        """With equal weights at the nodes of a space."""
        rule = nodal_rule(self._places.dimension - 1, node_degree(space))
        return self.measure(interfaces, scheme=rule, degree=1)

    def own_sides(self, interface: Interface) -> tuple[np.ndarray, np.ndarray]:
        """For each facet whose near cell this rank owns: that cell, and which side of it."""
        by_facet = fd.Function(fd.FunctionSpace(self._mesh, "HDiv Trace", 0))
        borders_far = self._borders(by_facet, interface.far)[by_facet.cell_node_map().values]
        near = self.indicator(interface.near)
        is_near = near.dat.data_ro[near.cell_node_map().values] > 0
        cells, sides = np.nonzero(is_near & borders_far)
        return cells, sides

    def _indicator(self, patches: frozenset[int]) -> fd.Function:
        """1 in the cells of some patches, and 0 in all others."""
        function = fd.Function(fd.FunctionSpace(self._mesh, "DG", 0))
        values, nodes = function.dat.data_wo, function.cell_node_map().values[:, 0]
        has_rest = REST in patches
        listed = self._places.cell_patches - patches if has_rest else patches
        values[:] = has_rest
        if listed:
            values[nodes[backend().own_cells(self._mesh, tuple(sorted(listed)))]] = not has_rest
        return function

    def _facets(self, interface: Interface) -> ufl.Measure | None:
        """A measure that covers its facets. None if it has none."""
        if interface not in self._measures:
            marks = fd.Function(fd.FunctionSpace(self._mesh, "HDiv Trace", 0))
            near, far = (self._borders(marks, side) for side in (interface.near, interface.far))
            shared = (near & far)[: len(marks.dat.data_ro)]
            measure = None
            if on_any(self._mesh.comm, shared.any()):
                patches = self._places.patches([*self._places.boundaries, *self._places.regions])
                label = max(patches) + 1 + len(self._measures)
                marks.dat.data_wo[:] = shared
                measure = backend().inner_measure(marks, label)
            self._measures[interface] = measure
        return self._measures[interface]

    def _borders(self, by_facet: fd.Function, patches: frozenset[int]) -> np.ndarray:
        """For each facet, whether a cell of some patches has it. The halo holds both its cells."""
        inside = self.indicator(patches)
        cells = inside.dat.data_ro_with_halos[inside.cell_node_map().values_with_halo[:, 0]] > 0
        found = np.zeros(by_facet.function_space().node_count, dtype=bool)
        found[by_facet.cell_node_map().values_with_halo[cells]] = True
        return found
