"""Quadrature rules of our own choosing."""

from itertools import combinations, permutations, product

import numpy as np
from FIAT.reference_element import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from numpy.typing import ArrayLike


class Rule(QuadratureRule):
    """Points and weights on the reference cell, with the signature that keys kernel caches.

    If it has a `degree`, any other rule that is exact for an integrand may take its place.
    """

    def __init__(self, points: ArrayLike, weights: ArrayLike, degree: int = 0) -> None:
        super().__init__(PointSet(np.array(points)), weights)
        self.degree = degree
        self.ufl_signature = repr((np.array(points).tolist(), self.weights.tolist()))


def nodal_rule(dimension: int, degree: int, square: bool = False) -> Rule:
    """Equal weights at the nodes of linear or quadratic elements."""
    if square:
        points = list(product(np.linspace(0, 1, degree + 1), repeat=2))
        return Rule(points, np.full(len(points), 1 / len(points)))
    cell = ufc_simplex(dimension)
    vertices = np.array(cell.get_vertices())
    points = [*vertices, *((a + b) / 2 for a, b in combinations(vertices, 2) if degree == 2)]
    return Rule(points, np.full(len(points), cell.volume() / len(points)))


def symmetric_sextic_rule() -> Rule:
    """Keast's 24 points on a tetrahedron, exact to degree 6.

    Firedrake's rule of that degree favours some corners, and the partition decides which corner
    is which, so results would depend on the number of ranks.
    """
    orbits = {
        (0.214602871259151684,) * 3: 0.00665379170969464506,
        (0.0406739585346113397,) * 3: 0.00167953517588677620,
        (0.322337890142275646,) * 3: 0.00922619692394239843,
        (0.0636610018750175299, 0.0636610018750175299, 0.269672331458315867): 9 / 1120,
    }
    weights = {
        point: weight
        for three, weight in orbits.items()
        for point in permutations((*three, 1 - sum(three)))
    }
    return Rule([point[:3] for point in weights], list(weights.values()), degree=6)
