"""Forms on a mesh that has moved, as forms on the mesh at rest.

A point X moves to x = X + d, and F = I + Grad d. So grad = Grad F^-1, dx = det F dX and
n ds = cof(F) N dS. With that, no term needs to know that the mesh moves, and UFL differentiates
with respect to d as it does with respect to any other field.
"""

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr, Grad
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from thermoflow.physics.terms.motion import area_vector, deformation


class Motion(MultiFunction):
    """The change of variables from x to X. Each method below `form` rewrites one kind of UFL node.

    Second derivatives are exact on triangles and tetrahedra, where F is constant.
    """

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, displacement: Expr) -> None:
        super().__init__()
        self._displacement, self._map = displacement, deformation(displacement)
        self._inverse, self.volume_ratio = ufl.inv(self._map), ufl.det(self._map)
        self._area = area_vector(displacement)
        self._area_ratio = ufl.sqrt(ufl.dot(self._area, self._area))

    def value(self, expression: Expr) -> Expr:
        return map_expr_dag(self, expand_derivatives(expression))

    def form(self, form: ufl.Form) -> ufl.Form:
        ratios = {"cell": self.volume_ratio, "exterior_facet": self._area_ratio}
        ratios["interior_facet"] = self._area_ratio("+")  # It is the same on both sides.
        return ufl.Form(
            [
                part.reconstruct(self.value(part.integrand()) * ratios[part.integral_type()])
                for part in form.integrals()
            ]
        )

    def grad(self, node: Grad) -> Expr:
        order, inner = 0, node
        while isinstance(inner, Grad):
            order, (inner,) = order + 1, inner.ufl_operands
        own, old, new = (ufl.indices(n) for n in (len(inner.ufl_shape), order, order))
        entry = node[(*own, *old)]
        for pair in zip(old, new, strict=True):
            entry *= self._inverse[pair]
        return ufl.as_tensor(entry, (*own, *new))

    def spatial_coordinate(self, node: Expr) -> Expr:
        return node + self._displacement

    def facet_normal(self, node: Expr) -> Expr:
        return self._area / self._area_ratio

    def jacobian(self, node: Expr) -> Expr:
        return self._map * node

    def jacobian_inverse(self, node: Expr) -> Expr:
        return node * self._inverse

    def jacobian_determinant(self, node: Expr) -> Expr:
        return self.volume_ratio * node
