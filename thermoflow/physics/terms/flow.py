"""The terms that turn the transport of a vector into incompressible flow.

`radius` is y in an axisymmetric flow, whose components are axial and radial, and otherwise None.
"""

from dataclasses import dataclass

from thermoflow.physics.base.algebra import Expr, ufl


def divergence(velocity: Expr, radius: Expr | None) -> Expr:
    """div u, which about an axis includes u_r / r."""
    return ufl.div(velocity) if radius is None else ufl.div(velocity) + velocity[1] / radius


def pressure_term(pressure: Expr, test: Expr, radius: Expr | None) -> Expr:
    """-p div v. With the viscous term, the natural condition is on mu du/dn - p n."""
    return -pressure * divergence(test, radius)


def continuity_term(velocity: Expr, test: Expr, radius: Expr | None) -> Expr:
    """-q div u; the sign makes the saddle-point matrix symmetric."""
    return -test * divergence(velocity, radius)


@dataclass(frozen=True)
class Stress:
    """A tensor in the mesh's own space, and around an axis its entry in that direction too."""

    tensor: Expr
    hoop: Expr | None


def transposed_stress(velocity: Expr, viscosity: Expr, radius: Expr | None, lagged: bool) -> Stress:
    """mu (grad u)^T, the rest of the stress. For constant mu it acts at openings only.

    If the velocity is `lagged`, mu (div u) I is taken off, which exact flow does not feel. What
    remains goes as the slope of mu, and so sets no limit to the step where mu is uniform.
    """
    swelling = divergence(velocity, radius) if lagged else 0
    tensor = viscosity * (ufl.grad(velocity).T - swelling * ufl.Identity(len(velocity)))
    return Stress(tensor, None if radius is None else viscosity * (velocity[1] / radius - swelling))


def stress_term(stress: Stress, test: Expr, radius: Expr | None) -> Expr:
    """sigma : grad v."""
    in_plane = ufl.inner(stress.tensor, ufl.grad(test))
    return in_plane if radius is None else in_plane + stress.hoop * test[1] / radius


def traction_term(stress: Stress, test: Expr, normal: Expr) -> Expr:
    """-(sigma n) . v on open boundaries, which keeps that stress out of their condition."""
    return -ufl.inner(ufl.dot(stress.tensor, normal), test)


def hoop_term(velocity: Expr, test: Expr, viscosity: Expr, radius: Expr) -> Expr:
    """mu u_r v_r / r^2: what stretching around the axis adds to mu grad u : grad v."""
    return viscosity * velocity[1] * test[1] / radius**2


def drag_term(drag: Expr, velocity: Expr, test: Expr) -> Expr:
    """sigma u.v: a force against the velocity, on each unit of volume."""
    return drag * ufl.inner(velocity, test)


def skew_term(field: Expr, test: Expr, velocity: Expr, radius: Expr | None) -> Expr:
    """(div a) u.v / 2. Exact flow has none; with it, convection by a discrete a adds no energy."""
    return divergence(velocity, radius) / 2 * ufl.inner(field, test)


def inflow_speed(outflow: Expr, rounding: Expr | None) -> Expr:
    """max(-a.n, 0), which has two derivatives if it is rounded off below some speed."""
    if rounding is None:
        return ufl.max_value(-outflow, 0)
    return ufl.conditional(ufl.lt(outflow, 0), -(outflow**3) / (outflow**2 + rounding**2), 0)
