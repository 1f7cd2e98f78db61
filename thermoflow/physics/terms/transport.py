"""Terms of dc/dt + u.grad c + div(F - k grad c) = s, for a scalar or a vector c.

Each is the integrand of a residual, to be set to zero for every test function v.
"""

from thermoflow.physics.base.algebra import Expr, Form, is_zero, names_the_mesh, ufl
from thermoflow.physics.base.feature import Component
from thermoflow.physics.base.step import Step


def rate_term(rate: Expr, test: Expr) -> Expr:
    """(dc/dt) v, where the scheme supplies its difference quotient for dc/dt."""
    return ufl.inner(rate, test)


def advection_term(field: Expr, test: Expr, velocity: Expr) -> Expr:
    """(u.grad c) v. It is not integrated by parts, so a boundary flux is the diffusive one."""
    return ufl.inner(ufl.dot(ufl.grad(field), velocity), test)


def diffusion_term(field: Expr, test: Expr, diffusivity: Expr) -> Expr:
    """k grad c . grad v, whose natural condition is on k dc/dn. For a scalar, k may be a tensor."""
    if diffusivity.ufl_shape:
        return ufl.inner(diffusivity * ufl.grad(field), ufl.grad(test))
    return diffusivity * ufl.inner(ufl.grad(field), ufl.grad(test))


def drift_term(drift: Expr, test: Expr) -> Expr:
    """-F . grad v. With it, the natural condition is on the whole of (k grad c - F).n."""
    return -ufl.inner(drift, ufl.grad(test))


def supply_term(supply: Expr, test: Expr) -> Expr:
    """-s v: a source or force in the domain; on a boundary, a flux into it or a traction."""
    return -ufl.inner(supply, test)


def capacity(step: Step, scalar: str) -> Expr:
    """C, the amount in each unit of volume for each unit of a scalar.

    A plain 1 leaves it with the convection of other fields, so that they share a matrix.
    """
    written = step.case.scalars[scalar].capacity
    return step.coefficient(written) if written else 1


def mean_diffusivity(diffusivity: Expr) -> Expr:
    """One number for the size of a tensor."""
    return ufl.tr(diffusivity) / diffusivity.ufl_shape[0] if diffusivity.ufl_shape else diffusivity


def advection_diffusion(
    step: Step, field: Component, wind: Expr, diffusivity: Expr, density: Expr = 1
) -> list[Form]:
    """The integrals of rho (dc/dt + a.grad c) - div(k grad c), a form for each term."""
    measure = step.measure() if names_the_mesh(diffusivity) else step.dx
    terms = [diffusion_term(field.value, field.test, diffusivity) * measure]
    carried = step.measure() if names_the_mesh(ufl.as_ufl(density)) else step.dx
    if field.rate is not None:
        terms.append(density * rate_term(field.rate, field.test) * carried)
    if not is_zero(wind):
        terms.append(density * advection_term(field.value, field.test, wind) * carried)
    return terms
