"""How a flow's vectors are held on boundaries along which the fluid slides.

A node's normal is the integral of n times its basis function. The flow through the boundary is the
sum of those normals times the nodes' velocities, so if each is zero, nothing leaks (Engelman, Sani
and Gresho 1982). At an edge, each face that meets there gives a normal of its own.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from thermoflow.core.arrays import Array
from thermoflow.core.spaces import node_degree
from thermoflow.elements.forms.stage import Reaction, Sliding
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.walls.normals import PLANE_ANGLE, NodalFaces
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.step import boundaries_of


class SlipWalls:
    """Some boundaries, for vectors on the velocity's nodes. All methods are collective."""

    def __init__(self, discretisation: Discretisation, on: Sequence[str]) -> None:
        self._discretisation, self._domain = discretisation, discretisation.domain.fluid
        self.on = on
        self._reaction_of = cache(
            lambda vector: discretisation.workspace.variable(
                vector.space, f"{vector.name} reaction"
            )
        )

    @cached_property
    def faces(self) -> NodalFaces:
        return NodalFaces(self._domain, self.on, self._discretisation.space())

    @cached_property
    def normals(self) -> Array:
        """On the mesh at rest, over (node of the faces, face, axis)."""
        workspace, dimension = self._discretisation.workspace, self._domain.dimension
        normals = [
            workspace.vector(form).assemble().reshape(-1, dimension)[self.faces.nodes]
            for form in self._normal_forms(moved=False)
        ]
        return np.stack(normals, axis=1) * self.faces.exists[:, :, None]

    @cached_property
    def may_turn(self) -> bool:
        """Whether the mesh moves, and they are not all planes that stay in place."""
        discretisation = self._discretisation
        return bool(self.on and discretisation.motion) and not is_flat(discretisation, self.on)

    def lets_all_glide(self) -> bool:
        """Whether some uniform velocity passes none of them. About an axis, it is along that."""
        normals = self.normals.reshape(-1, self._domain.dimension)
        spread = self._domain.comm.allreduce(normals.T @ normals)
        least = np.linalg.eigvalsh(spread)[0] if self._domain.radius is None else spread[0, 0]
        return bool(least < PLANE_ANGLE**2 * np.trace(spread))

    def at_rest(self, vector: Variable) -> list[Sliding]:
        """The vector has no part along the normals of the mesh at rest."""
        return [Sliding(vector, self.faces.nodes, self.normals)] if self.on else []

    def following(self, vector: Variable, value: Expr) -> list[Sliding]:
        """Along the normals of the mesh as it has moved, the vector equals a value."""
        if not self.on:
            return []
        reaction = self._reaction_of(vector)
        test, own_test = fd.TestFunction(vector.space), fd.TestFunction(reaction.space)
        pushes, misses = [], []
        for face, share in enumerate(self.faces.shares):
            pushes.append(self._through(share, reaction.function[face] * test, moved=True))
            misses.append(self._through(share, own_test[face] * (vector.function - value), True))
        terms = {vector: pushes, reaction: misses}
        held = Reaction(reaction, self._normal_forms(moved=True), terms)
        return [Sliding(vector, self.faces.nodes, self.normals, held)]

    def of_velocity(self, velocity: Variable, mesh_velocity: Expr) -> list[Sliding]:
        """No fluid passes. Planes that stay in place need no reaction, however their nodes move."""
        if self.may_turn:
            return self.following(velocity, mesh_velocity)
        return self.at_rest(velocity)

    def _normal_forms(self, moved: bool) -> list[ufl.Form]:
        test = fd.TestFunction(self._discretisation.fields["velocity"].space)
        return [self._through(share, test, moved) for share in self.faces.shares]

    def _through(self, share: Expr, vector: Expr, moved: bool) -> ufl.Form:
        """The sum of v.n over the nodes of one face, with weights in proportion to their flows."""
        domain, space = self._domain, self._discretisation.space()
        outflow = self._nodal_radius() * ufl.dot(vector, fd.FacetNormal(domain.mesh))
        form = outflow * domain.nodal_measure(self.on, space)
        parts = (self._discretisation.moved(form) if moved else form).integrals()
        return ufl.Form([part.reconstruct(share * part.integrand()) for part in parts])

    def _nodal_radius(self) -> Expr:
        """About an axis, the mean radius under a node's basis function on a facet; otherwise 1.

        Under a quadratic one it is the node's own, which both of its facets share.
        """
        radius, flow = self._domain.radius, self._discretisation.case.flow
        assert flow
        if radius is None or flow.elements == "taylor_hood":
            return 1
        reach = 2 / 3 / node_degree(self._discretisation.space())
        return radius + reach * (ufl.classes.FacetAvg(radius) - radius)


def sliding_boundaries(discretisation: Discretisation) -> list[str]:
    """Those along which the fluid slides."""
    sides = on_boundaries(discretisation.case.features)
    return boundaries_of(side for side in sides if side.slides)


def stays(discretisation: Discretisation, on: Sequence[str]) -> bool:
    """Whether some boundaries neither move in time nor are free to change their shape."""
    case, patches = discretisation.case, discretisation.domain.places.patches
    moving = boundaries_of(side for side in on_boundaries(case.features) if side.moves_mesh)
    return not patches(on) & patches([*moving, *(case.shape.on if case.shape else ())])


def is_flat(discretisation: Discretisation, on: Sequence[str]) -> bool:
    """Whether some boundaries consist of planes that stay in place. Collective."""
    vertices = discretisation.space((), "vertex")
    return (
        stays(discretisation, on) and NodalFaces(discretisation.domain.fluid, on, vertices).is_flat
    )
