"""The reference triangle or tetrahedron: its bases, its rules of quadrature and its sides."""

from functools import cache
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_simplex
from finat.quadrature import QuadratureRule, make_quadrature
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import scalar_element

Point: TypeAlias = tuple[float, ...]


def basis_at(space: fd.FunctionSpace, point: Point, axes: tuple[int, ...]) -> Array:
    """Each basis function at a point, differentiated along some reference axes."""
    orders = tuple(axes.count(axis) for axis in range(len(point)))
    return _basis_at(scalar_element(space), point, orders)


@cache
def _basis_at(element: Any, point: Point, orders: tuple[int, ...]) -> Array:
    values = element.tabulate(sum(orders), [point])[orders][:, 0]
    # Whole numbers must be exact, for products with 0 and 1 to drop out of the formulas.
    return np.where(np.abs(values - values.round()) < 1e-13, values.round(), values)


@cache
def default_rule(dimension: int, degree: int) -> QuadratureRule:
    """The rule that Firedrake takes for a degree."""
    return make_quadrature(ufc_simplex(dimension), degree)


def points_and_weights(rule: QuadratureRule, on_side: bool) -> tuple[Array, Array]:
    """In the cell's coordinates. A rule for facets is put on side 0, which lacks the origin."""
    points = np.array(rule.point_set.points)
    if on_side:
        points = np.column_stack([1 - points.sum(axis=1), points])
    return points, np.array(rule.weights)


def orders_by_side(space: fd.FunctionSpace) -> NDArray[np.int64]:
    """For each side of a cell, the order of its nodes that makes it side 0.

    The side's own corners keep their order, so its points of quadrature stay where they were.
    """
    duals = scalar_element(space).dual_basis()
    points = np.array([next(iter(dual.get_point_dict())) for dual in duals])
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    corners, orders = range(barycentric.shape[1]), []
    for side in corners:
        turned = barycentric[:, [side, *(corner for corner in corners if corner != side)]]
        distances = np.abs(barycentric[:, None] - turned[None]).sum(axis=2)
        orders.append(distances.argmin(axis=1))
    return np.array(orders)
