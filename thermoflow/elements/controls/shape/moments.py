"""The domain's volume and centroid, as functions of the free walls' displacement."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from scipy import linalg
from ufl.classes import Expr

from thermoflow.core.arrays import Array
from thermoflow.elements.controls.shape.vertices import FreeVertices
from thermoflow.elements.forms.loops import Number, Vector
from thermoflow.physics.terms.motion import sweeping


@dataclass(frozen=True)
class Totals:
    """The volume of a domain, and its centroid."""

    volume: float
    centroid: list[float]


class Moments:
    """The misses of what is kept. Each is an integral of a + b.x over the domain, less its target.

    Their sizes are about 1 for a change as large as the free walls. They are taken over the volume
    that the walls sweep, so a small body in a large container loses no digits.
    """

    def __init__(self, vertices: FreeVertices, keep: Sequence[str]) -> None:
        self._vertices, self._keep, domain = vertices, keep, vertices.domain
        self._wall, self._change = fd.Function(vertices.vectors), fd.Function(vertices.vectors)
        self._density = fd.Constant(np.zeros(1 + domain.dimension))
        swept = swept_moment(self._wall, self._density, domain.radius is not None)
        value = swept * domain.plain_measure(vertices.on)(degree=4)
        self._slopes = fd.derivative(value, self._wall)
        self._value, self._gradient = Number(value), Vector(self._slopes)
        self._at_rest = self._measure()
        self.aim_at(self._at_rest)

    def aim_at(self, totals: Totals) -> None:
        """Keep these, as of another mesh of the same domain, in place of the mesh's own."""
        self.totals, vertices, domain = totals, self._vertices, self._vertices.domain
        body = domain.size(vertices.on) * vertices.extent / (2 * domain.dimension)
        size, middle = min(body, totals.volume), vertices.bounds.mean(axis=0)
        rows = [np.eye(1, 1 + domain.dimension)[0]] if "volume" in self._keep else []
        # Once the volume is kept, the moment about any point keeps the centroid.
        about = middle if rows else np.array(totals.centroid)
        arm = max(vertices.extent, float(np.linalg.norm(about - middle)))
        for axis in self._axes() if "centroid" in self._keep else ():
            rows.append(np.append(-about @ axis, axis) / arm)
        self._densities = np.array(rows) / size
        self._offsets = self._densities @ (_integrals(self._at_rest) - _integrals(totals))

    def misses(self, wall: Array) -> Array:
        return self._offsets + [self._number(row, wall) for row in self._densities]

    def gradients(self, wall: Array) -> list[Array]:
        return [self._vectors(self._gradient, row, wall) for row in self._densities]

    def curvature(self, wall: Array, weights: Array, change: Array) -> Array:
        """The Hessian of a weighted sum of the misses, times a change of the displacement."""
        self._change.dat.data_wo[:] = change
        return self._vectors(self._curvature, weights @ self._densities, wall)

    @cached_property
    def _curvature(self) -> Vector:
        return Vector(fd.derivative(self._slopes, self._wall, self._change))

    def _number(self, density: Array, wall: Array) -> float:
        self._load(density, wall)
        return self._value.assemble()

    def _vectors(self, form: Vector, density: Array, wall: Array) -> Array:
        self._load(density, wall)
        return form.assemble().reshape(wall.shape).copy()

    def _load(self, density: Array, wall: Array) -> None:
        self._density.assign(density)
        self._wall.dat.data_wo[:] = wall

    def _axes(self) -> Array:
        """The directions in which the centroid could move. A whole model's stays on its mirrors."""
        domain = self._vertices.domain
        normals = [mirror.normal for mirror in self._vertices.mirrors]
        normals += [np.array([0.0, 1.0])] if domain.radius is not None else []
        return linalg.null_space(np.vstack([np.zeros(domain.dimension), *normals]), rcond=1e-3).T

    def _measure(self) -> Totals:
        domain = self._vertices.domain
        position, volume = fd.SpatialCoordinate(domain.mesh), domain.size(None)
        axis = fd.Constant(np.zeros(domain.dimension))
        moment, centroid = ufl.dot(axis, position) * domain.measure(None, 2), []
        for direction in np.eye(domain.dimension):
            axis.assign(direction)
            centroid.append(fd.assemble(moment) / volume)
        return Totals(volume, centroid)


def swept_moment(displacement: Expr, density: Expr, axisymmetric: bool) -> Expr:
    """The integral of density[0] + density[1:].x over the volume that a wall sweeps, for each dS.

    Simpson's rule along the way is exact, as the integrand is cubic.
    """
    rest = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(displacement))

    def at(share: float) -> Expr:
        so_far = fd.Constant(share) * displacement
        weight = ufl.dot(density, ufl.as_vector([1, *(rest + so_far)]))
        return weight * sweeping(displacement, so_far, axisymmetric)

    return (at(0) + 4 * at(0.5) + at(1)) / 6


def _integrals(totals: Totals) -> Array:
    return totals.volume * np.array([1, *totals.centroid])
