"""Integrals over one cell or facet, as formulas in the values at the cell's nodes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import TypeAlias

import casadi as ca
import firedrake as fd
import numpy as np
import ufl
from finat.quadrature import QuadratureRule
from ufl import classes
from ufl.classes import Expr
from ufl.corealg.traversal import unique_pre_traversal

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import holds_one_number, scalar_element
from thermoflow.elements.forms.kernels import simplex
from thermoflow.elements.forms.kernels.simplex import Point
from thermoflow.elements.forms.symbolic import degree_in_space, expanded
from thermoflow.problem.formulas import Leaves, Value, column
from thermoflow.problem.lowering import OPERATORS, Component, lower_expanded

Source: TypeAlias = fd.Function | fd.Constant | ufl.Argument
"""What has values that a formula can read."""
_GEOMETRY = (
    *(classes.SpatialCoordinate, classes.CellCoordinate, classes.FacetNormal),
    *(classes.Jacobian, classes.JacobianInverse, classes.JacobianDeterminant),
)
_KNOWN = (*OPERATORS, *_GEOMETRY, fd.Function, fd.Constant, ufl.Argument)


@dataclass(frozen=True)
class MeshPart:
    """The boundary facets or the cells of some patches. Without patches, it is all cells."""

    facets: bool
    patches: tuple[int, ...]


ByPart: TypeAlias = dict[MeshPart, Value]
"""A column of formulas for each part of the mesh."""


def each_part(formulas: ByPart, change: Callable[[Value], Value]) -> ByPart:
    return {part: change(value) for part, value in formulas.items()}


def suits(form: ufl.Form) -> bool:
    """Whether a form can become formulas. The rest are left to Firedrake's own compiler."""
    functions = (*form.coefficients(), *form.arguments())
    spaces = [function.function_space() for function in functions]
    integrals = [integral for term in expanded([form]) for integral in term.integrals()]
    return all(map(_is_plain, spaces)) and all(map(_is_known, integrals))


def _is_plain(space: fd.FunctionSpace) -> bool:
    if len(space) > 1 or not space.mesh().ufl_cell().is_simplex:
        return False
    return holds_one_number(space) or not scalar_element(space).is_macroelement()


def _is_known(integral: ufl.Integral) -> bool:
    named = integral.subdomain_id() != "everywhere"
    kind, mesh = integral.integral_type(), integral.ufl_domain()
    return (
        mesh.ufl_cell().is_simplex
        and (kind == "cell" or (kind == "exterior_facet" and named))
        and "quadrature_degree" in integral.metadata()
        and all(isinstance(node, _KNOWN) for node in unique_pre_traversal(integral.integrand()))
    )


class CellFormulas(Leaves):
    """The symbols of one mesh's formulas. On a facet, the cell is turned to make that side 0."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh, self._dimension = mesh, mesh.geometric_dimension
        self._symbols: dict[Source, Value] = {}
        self._owners: dict[int, Source] = {}
        self._at_point: dict[tuple[Expr, Component, Component], Value] = {}
        """A symbol for each component and derivative of a terminal, at a point not yet chosen."""
        self._meanings: dict[int, tuple[Expr, Component, Component]] = {}
        self._known_value = cache(self._value)

    def nodal(self, source: Source) -> Value:
        """The symbols of its values in a cell, node by node. A uniform source has one node."""
        if source not in self._symbols:
            nodes = 1 if is_uniform(source) else source.function_space().cell_node_map().arity
            symbols = ca.SX.sym("nodal", nodes * math.prod(source.ufl_shape))
            self._symbols[source] = symbols
            self._owners |= {symbol.element_hash(): source for symbol in symbols.elements()}
        return self._symbols[source]

    def joined(self, sources: Iterable[Source]) -> Value:
        return column(map(self.nodal, sources))

    def sources(self, value: Value) -> list[Source]:
        """Those that a formula reads, in the order in which it first does."""
        return list(dict.fromkeys(self._owners[s.element_hash()] for s in ca.symvar(value)))

    def integrals(self, forms: Iterable[ufl.Form], stand_ins: Mapping[Source, Source]) -> ByPart:
        """The sum of some forms on one cell or facet, with other sources in the place of some."""
        by_patch: dict[tuple[bool, object], list[ufl.Integral]] = defaultdict(list)
        for form in expanded(forms):
            for integral in form.integrals():
                on_facets = integral.integral_type() == "exterior_facet"
                by_patch[on_facets, integral.subdomain_id()].append(integral)
        alike: dict[tuple[bool, str], tuple[Value, list[int]]] = {}
        for (on_facets, patch), integrals in by_patch.items():
            value = self._integrated(integrals, on_facets)
            for old, new in stand_ins.items():
                value = ca.substitute(value, self.nodal(old), self.nodal(new))
            # Patches with the same formula are visited together.
            key = on_facets, self._fingerprint(value) if isinstance(patch, int) else ""
            _, patches = alike.setdefault(key, (value, []))
            patches += [patch] if isinstance(patch, int) else []
        return {
            MeshPart(on_facets, tuple(sorted(patches))): value
            for (on_facets, _), (value, patches) in alike.items()
        }

    def constant(self, value: float) -> Value:
        return ca.SX(value)

    def varying_in(self, value: Value) -> Value:
        terminals = ((s, self._meanings[s.element_hash()][0]) for s in ca.symvar(value))
        return column(s for s, of in terminals if isinstance(of, fd.Function | ufl.Argument))

    def _fingerprint(self, value: Value) -> str:
        sources = self.sources(value)
        function = ca.Function("integral", [self.joined(sources)], [value])
        return repr(list(map(id, sources))) + function.str(True)

    def _integrated(self, integrals: list[ufl.Integral], on_facets: bool) -> Value:
        by_rule: dict[QuadratureRule, Value] = defaultdict(lambda: ca.SX(0))
        for integral in integrals:
            rule = self._rule(integral, self._dimension - on_facets)
            by_rule[rule] += lower_expanded(integral.integrand(), self, self._symbol_at_point)
        total = ca.SX(0)
        for rule, integrand in by_rule.items():
            symbols = ca.symvar(integrand)
            meanings = [self._meanings[symbol.element_hash()] for symbol in symbols]
            at_point = ca.Function("integrand", [column(symbols)], [integrand])
            for point, weight in zip(*simplex.points_and_weights(rule, on_facets), strict=True):
                total += weight * at_point(
                    column(self._known_value(*of, tuple(point)) for of in meanings)
                )
        size = ca.fabs(self._determinant)
        return ca.cse(total * (size * ca.norm_2(self._outward) if on_facets else size))

    def _rule(self, integral: ufl.Integral, dimension: int) -> QuadratureRule:
        """The integral's own, or one with fewer points that is just as exact."""
        metadata = integral.metadata()
        if isinstance(own := metadata.get("quadrature_rule"), QuadratureRule):
            exact_to, rule = getattr(own, "degree", 0), own
        else:
            exact_to = metadata["quadrature_degree"]
            rule = simplex.default_rule(dimension, exact_to)
        needed = degree_in_space(integral.integrand())
        if needed >= exact_to:
            return rule
        return simplex.default_rule(dimension, max(1, int(needed)))

    def _symbol_at_point(self, terminal: Expr, component: Component, axes: Component) -> Value:
        if (key := (terminal, component, axes)) not in self._at_point:
            symbol = self._at_point[key] = ca.SX.sym("at_point")
            self._meanings[symbol.element_hash()] = key
        return self._at_point[key]

    def _value(self, terminal: Expr, component: Component, axes: Component, point: Point) -> Value:
        """A component of a terminal at a point, differentiated along some axes."""
        match terminal:
            case classes.SpatialCoordinate():
                return self._value(self._mesh.coordinates, component, axes, point)
            case classes.CellCoordinate():
                return ca.SX(point[component[0]])
            case classes.Jacobian():
                return self._jacobian[component]
            case classes.JacobianInverse():
                return self._inverse[component]
            case classes.JacobianDeterminant():
                return self._determinant
            case classes.FacetNormal():
                return self._outward[component[0]] / ca.norm_2(self._outward)
        values = self._component(terminal, component)
        if is_uniform(terminal):
            return ca.SX(0) if axes else values
        total = ca.SX(0)
        for along in product(range(self._dimension), repeat=len(axes)):
            term = _combined(simplex.basis_at(terminal.function_space(), point, along), values)
            for pair in zip(along, axes, strict=True):
                term *= self._inverse[pair]
            total += term
        return total

    def _component(self, source: Source, component: Component) -> Value:
        first = int(np.ravel_multi_index(component, source.ufl_shape)) if component else 0
        return self.nodal(source)[first :: math.prod(source.ufl_shape)]

    @cached_property
    def _jacobian(self) -> Value:
        corners, axes = self._mesh.coordinates, range(self._dimension)
        origin = (0.0,) * self._dimension
        slopes = [simplex.basis_at(corners.function_space(), origin, (axis,)) for axis in axes]
        rows = [[_combined(s, self._component(corners, (axis,))) for s in slopes] for axis in axes]
        return ca.blockcat(rows)

    @cached_property
    def _adjugate(self) -> Value:
        edges = ca.horzsplit(self._jacobian)
        if self._dimension == 2:
            first, second = edges
            return ca.blockcat([[second[1], -second[0]], [-first[1], first[0]]])
        return ca.horzcat(*(ca.cross(edges[k - 2], edges[k - 1]) for k in range(3))).T

    @cached_property
    def _determinant(self) -> Value:
        return self._adjugate[0, :] @ self._jacobian[:, 0]

    @cached_property
    def _inverse(self) -> Value:
        return self._adjugate / self._determinant

    @cached_property
    def _outward(self) -> Value:
        """It is normal to side 0, and as long as the inverse of the height above that side."""
        return ca.sum1(self._inverse).T


def is_uniform(source: Source) -> bool:
    """Whether it has the same value in every cell."""
    return isinstance(source, fd.Constant) or holds_one_number(source.function_space())


def _combined(weights: Array, values: Value) -> Value:
    """The sum of weight times value, with as few products as a symmetric point allows."""
    distinct, counts = np.unique(weights.round(13), return_counts=True)
    commonest = weights[weights.round(13) == distinct[counts.argmax()]][0]
    shared = commonest if counts.max() > len(weights) / 2 else 0.0
    total = shared * ca.sum1(values)
    for weight, value in zip(weights - shared, values.elements(), strict=True):
        if abs(weight) > 1e-13:
            total += weight * ca.SX(value)
    return total
