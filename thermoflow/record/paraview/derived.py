"""The fields of `output.derived` on a mesh, with the vorticity and the shear on the walls.

A derivative jumps from cell to cell, and the normal from facet to facet. So each node gets the mean
of the values that the cells or facets around it have there, weighted by their sizes. Under
quadrature at the nodes that is a quotient of two assembled vectors, and needs no solve.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.classes import Expr

from thermoflow.case.checks.places import Interface
from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.quadrature import Rule, nodal_rule
from thermoflow.geometry.regions import OneSided
from thermoflow.language.expression import Expression, named
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.step import boundaries_of

# On the axis, terms such as v / r have only a limit. So axisymmetric values are taken this share of
# the way from each node to the centre of its cell.
OFF_THE_AXIS = 1e-7
# A node whose weight is below this share of the largest has it from round-off alone.
LEAST_WEIGHT = 1e-13


class _Support(NamedTuple):
    """Where an expression has values."""

    on_boundary: bool
    in_fluid: bool


class DerivedFields:
    """Called, it gives them at the step that is being shown. Each is zero where it has no value."""

    def __init__(self, discretisation: Discretisation, degree: int) -> None:
        """`degree` is that of the cells which are written."""
        case, domain = discretisation.case, discretisation.domain
        groups: dict[_Support, dict[str, Expr]] = {}
        for name, expression in (_standard(case, domain) | case.output.derived).items():
            names = names_used(case, expression)
            of_flow = bool(case.flow and names & {"velocity", "pressure"})
            support = _Support("n" in names, of_flow and bool("n" in names or domain.solids))
            value = discretisation.translator()(expression, None)
            groups.setdefault(support, {})[name] = discretisation.moved_value(value)
        self._groups = [
            _NodalMeans(discretisation, degree, values, _measures(case, domain, degree, support))
            for support, values in groups.items()
        ]

    def __call__(self) -> list[fd.Function]:
        return [function for group in self._groups for function in group()]


class _NodalMeans:
    """Some values on the same cells or facets. They and their weights share one kernel."""

    def __init__(
        self,
        discretisation: Discretisation,
        degree: int,
        values: dict[str, Expr],
        measures: list[ufl.Measure | OneSided],
    ) -> None:
        element = "quadratic" if degree == 2 else "vertex"
        self._comm = discretisation.domain.comm
        self._functions = [
            fd.Function(discretisation.space(value.ufl_shape, element), name=name)
            for name, value in values.items()
        ]
        entries = [1, *(entry for value in values.values() for entry in _entries(value))]
        test = fd.TestFunction(discretisation.space((len(entries),), element))
        integrand = ufl.dot(ufl.as_vector(entries), test)
        forms = [integrand * measure for measure in measures]
        self._sums = Vector(sum(forms[1:], forms[0])) if forms else None
        self._columns = len(entries)

    def __call__(self) -> list[fd.Function]:
        if self._sums is None:
            return self._functions
        sums = self._sums.assemble().reshape(-1, self._columns)
        weights, column = sums[:, :1], 1
        reached = weights > LEAST_WEIGHT * self._comm.allreduce(weights.max(initial=0), op=MPI.MAX)
        means = np.divide(sums, weights, out=np.zeros_like(sums), where=reached)
        for function in self._functions:
            own, count = function.dat.data_wo, function.function_space().value_size
            own[:] = means[:, column : column + count].reshape(own.shape)
            column += count
        return self._functions


def _entries(value: Expr) -> list[Expr]:
    return [value[k] for k in range(len(value))] if value.ufl_shape else [value]


def _standard(case: ParsedCase, domain: Domain) -> dict[str, Expression]:
    """Those that a flow gets unasked, unless the case has a use of its own for their names."""
    if not case.flow:
        return {}
    has_walls = bool(_walls(case, domain) or domain.solids)
    wanted = {
        "vorticity": case.output.vorticity,
        "wall_shear": case.output.wall_shear and has_walls,
    }
    return {name: named(name) for name in wanted if wanted[name] and name not in case.own_names}


def _walls(case: ParsedCase, domain: Domain) -> frozenset[int]:
    """The patches of the boundary that are wet, and that are walls in every phase."""
    places, sides = domain.places, on_boundaries(case.features)
    ports = places.patches(boundaries_of(side for side in sides if not side.is_wall))
    return places.patches(boundaries_of(sides)) - ports - (places.dry or frozenset())


def _measures(
    case: ParsedCase, domain: Domain, degree: int, support: _Support
) -> list[ufl.Measure | OneSided]:
    dimension = domain.dimension - support.on_boundary
    rule = nodal_rule(dimension, degree, domain.quadrilateral and dimension == 2)
    if case.mesh.axisymmetric:
        points = rule.point_set.points
        rule = Rule(points + OFF_THE_AXIS * (points.mean(axis=0) - points), rule.weights)
    quadrature = {"scheme": rule, "degree": 1}
    if not support.on_boundary:
        return [(domain.fluid if support.in_fluid else domain).plain_measure(None)(**quadrature)]
    if not support.in_fluid:
        return [ufl.Measure("ds", domain.mesh)(**quadrature)]
    measures: list[ufl.Measure | OneSided] = []
    if walls := _walls(case, domain):
        measures.append(ufl.Measure("ds", domain.mesh, tuple(sorted(walls)))(**quadrature))
    if domain.solids:
        solid = domain.places.surface(domain.places.patches(domain.solids))
        if domain.regions.touch(surface := Interface(near=solid.far, far=solid.near)):
            measures.append(domain.regions.measure([surface], **quadrature))
    return measures
