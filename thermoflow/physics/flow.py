"""The terms that turn the transport of a vector into incompressible flow of unit density."""

from ufl import div, dot, grad, inner
from ufl.classes import Expr


def pressure_term(pressure: Expr, test: Expr) -> Expr:
    """-p div v. With the viscous term, the natural condition is on nu du/dn - p n."""
    return -pressure * div(test)


def continuity_term(velocity: Expr, test: Expr) -> Expr:
    """-q div u; the sign makes the saddle-point matrix symmetric."""
    return -test * div(velocity)


def transposed_stress_term(velocity: Expr, test: Expr, viscosity: Expr) -> Expr:
    """nu (grad u)^T : grad v, the half of the viscous stress that matters only if nu varies."""
    return viscosity * inner(grad(velocity).T, grad(test))


def transposed_traction_term(velocity: Expr, test: Expr, viscosity: Expr, normal: Expr) -> Expr:
    """-nu ((grad u)^T n) . v on open boundaries, which keeps the traction nu du/dn - p n."""
    return -viscosity * inner(dot(normal, grad(velocity)), test)
