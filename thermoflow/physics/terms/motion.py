"""The kinematics of a mesh whose points X have moved to x = X + d."""

import math

from thermoflow.physics.base.algebra import Expr, ufl


def deformation(displacement: Expr) -> Expr:
    """F = I + Grad d."""
    return ufl.Identity(len(displacement)) + ufl.grad(displacement)


def distortion(displacement: Expr) -> Expr:
    """max(skew + swelling - 1/2, 0)^3, which has no bound as a cell collapses.

        skew = |F|^2 / (d det(F)^(2/d)) - 1,      swelling = log(det F)^2 / 8

    in d dimensions. Mild changes are free: a cost on them would draw vertices along the walls for
    many iterations. The cube keeps two derivatives, and makes a single crushed cell count.
    """
    stretch, dimension = deformation(displacement), len(displacement)
    skew = ufl.inner(stretch, stretch) / (dimension * ufl.det(stretch) ** (2 / dimension)) - 1
    swelling = ufl.ln(ufl.det(stretch)) ** 2 / 8
    return ufl.max_value(skew + swelling - 1 / 2, 0) ** 3


def area_vector(displacement: Expr) -> Expr:
    """n ds / dS = cof(F) N, which is Nanson's formula."""
    mesh = ufl.domain.extract_unique_domain(displacement)
    return ufl.cofac(deformation(displacement)) * ufl.FacetNormal(mesh)


def sweeping(change: Expr, displacement: Expr, axisymmetric: bool) -> Expr:
    """The volume that a wall sweeps for a small `change` in its displacement, for each dS."""
    volume = ufl.dot(change, area_vector(displacement))
    if not axisymmetric:
        return volume
    position = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(displacement)) + displacement
    return volume * (2 * math.pi * position[1])


def swept(old: Expr, new: Expr, axisymmetric: bool) -> Expr:
    """The volume that a wall sweeps between two displacements, for each dS.

    Simpson's rule is exact, as the integrand is quadratic.
    """
    points = ((old, 1), ((old + new) / 2, 4), (new, 1))
    return sum(weight / 6 * sweeping(new - old, point, axisymmetric) for point, weight in points)
