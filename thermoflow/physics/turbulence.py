"""Closures for large-eddy simulation: `flow.turbulence`.

Eddies that are smaller than the cells mix the flow as the eddy viscosity mu_t does:

    mu_t = rho (C Delta)^2 D(g),       g = grad u

Delta is the cube root of a cell's volume (in 2D the root of its area), over the elements' degree.
Each D is rounded off below a rate of strain e, so that it has derivatives where the fluid rests.
With e = 0 they are the published ones. A scalar's diffusivity gains mu_t / (rho Pr_t), times its
capacity.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Literal

from thermoflow.language.expression import ZERO, Expression, parse
from thermoflow.language.section import Section
from thermoflow.language.values import Positive
from thermoflow.physics.base.algebra import Expr, ufl
from thermoflow.physics.base.feature import CaseTables, Feature, Need
from thermoflow.physics.base.step import Step


def smagorinsky(gradient: Expr, rounding: float) -> Expr:
    """D = sqrt(2 S:S + e^2) - e, where S is the rate of strain. See Smagorinsky (1963)."""
    strain = ufl.sym(gradient)
    return ufl.sqrt(2 * ufl.inner(strain, strain) + rounding**2) - rounding


def wale(gradient: Expr, rounding: float) -> Expr:
    """D = q^2 / (sqrt(q + e^4) ((S:S + e^2)^(5/2) + (q + e^4)^(5/4))).

    q = Sd:Sd, where Sd is the symmetric part of g g, less its trace. It vanishes in plane shear,
    and so at walls. See Nicoud and Ducros (1999).
    """
    strain, traceless = ufl.sym(gradient), ufl.dev(ufl.sym(ufl.dot(gradient, gradient)))
    q = ufl.inner(traceless, traceless)
    s, root = ufl.inner(strain, strain) + rounding**2, ufl.sqrt(q + rounding**4)
    return q**2 / (root * (s**2 * ufl.sqrt(s) + root**2 * ufl.sqrt(root)))


def vreman(gradient: Expr, rounding: float) -> Expr:
    """D = B / sqrt((B + e^4) (g:g + e^2)), with B = cof(g):cof(g). See Vreman (2004)."""
    cofactors = ufl.cofac(gradient)
    b = ufl.inner(cofactors, cofactors)
    return b / ufl.sqrt((b + rounding**4) * (ufl.inner(gradient, gradient) + rounding**2))


# Each closure's D, and its constant C.
CLOSURES: dict[str, tuple[Callable[[Expr, float], Expr], float]] = {
    "wale": (wale, 0.5),
    "vreman": (vreman, 0.28),
    "smagorinsky": (smagorinsky, 0.165),
}


class TurbulenceKeys(Section):
    """The keys of `[flow]` for eddies that the mesh does not resolve."""

    turbulence: Literal["none", "wale", "vreman", "smagorinsky"] = "none"
    """The closure for large-eddy simulation, which adds an `eddy_viscosity` for the eddies that the
    mesh does not resolve. Try `"wale"` first, since `"smagorinsky"` also damps laminar shear.
    """
    turbulence_constant: Positive | None = None
    """The constant of the closure, a pure number that multiplies the cell's size in the eddy
    viscosity. By default it is 0.5 for `"wale"`, 0.28 for `"vreman"` and 0.165 for `"smagorinsky"`.
    """
    turbulence_rounding: Positive = 1.0
    """The rate of strain, in 1/time, below which the closure fades out smoothly. Keep it well under
    the flow's own.
    """


class Turbulence(Feature):
    """The eddy viscosity. Without a closure it is zero."""

    table = "flow"
    keys: TurbulenceKeys

    def needs(self) -> Iterator[tuple[str, Need]]:
        if self.keys.turbulence != "none":
            yield "flow.turbulence", Need.HISTORY

    def definitions(self) -> Mapping[str, Expression]:
        return {"eddy_viscosity": eddy_viscosity_of(self.case)}

    def mixing(self, step: Step, field: str) -> Expr | None:
        return _of_step(step) if field == "velocity" else None


class EddyMixingKeys(Section):
    """The keys of a scalar for eddies that the mesh does not resolve."""

    turbulent_prandtl: Positive = 0.9
    """The turbulent Prandtl or Schmidt number of the scalar. With `flow.turbulence`, the kinematic
    eddy viscosity divided by this number is added to the scalar's diffusivity.
    """


class EddyMixing(Feature):
    """The eddy diffusivity of one scalar."""

    table = "scalars.NAME"
    keys: EddyMixingKeys

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from ()

    def mixing(self, step: Step, field: str) -> Expr | None:
        if field != self.path[1] or (dynamic := _of_step(step)) is None:
            return None
        return dynamic / step.constant(self.case.flow.density * self.keys.turbulent_prandtl)


def _of_step(step: Step) -> Expr | None:
    """mu_t, from the velocity that earlier steps predict, so that it keeps a linear step linear.

    Crank-Nicolson may have only one earlier step, and takes the velocity that convects.
    """
    if not step.case.flow or step.case.flow.turbulence == "none":
        return None
    seen = step.predicted() if step.case.time.rule == "bdf" else step
    return seen.coefficient(eddy_viscosity_of(step.case))


def eddy_viscosity_of(case: CaseTables) -> Expression:
    """mu_t, as an expression of the velocity."""
    flow = case.flow
    if flow.turbulence == "none":
        return ZERO
    closure, constant = CLOSURES[flow.turbulence]
    degree = 1 if flow.elements == "equal_order" else 2
    factor = flow.density * ((flow.turbulence_constant or constant) / degree) ** 2
    return _as_expression(closure, factor, flow.turbulence_rounding, case.mesh.axisymmetric)


@cache
def _as_expression(
    closure: Callable[[Expr, float], Expr], factor: float, rounding: float, axisymmetric: bool
) -> Expression:
    """It holds no local function, since a case is pickled on its way to the other ranks."""
    rate = partial(_rounded_rate, closure, rounding)
    return parse(partial(eddy_viscosity, rate=rate, factor=factor, axisymmetric=axisymmetric))


def _rounded_rate(closure: Callable[[Expr, float], Expr], rounding: float, gradient: Expr) -> Expr:
    return closure(gradient, rounding)


def eddy_viscosity(
    velocity: Expr, *, rate: Callable[[Expr], Expr], factor: float, axisymmetric: bool
) -> Expr:
    """factor * volume^(2/3) * D(g). A flow in 2D has the 3 by 3 gradient of its 3D twin."""
    mesh, dimension = ufl.domain.extract_unique_domain(velocity), len(velocity)
    cells_in_cube = math.factorial(dimension) if mesh.ufl_cell().is_simplex else 1
    volume = abs(ufl.JacobianDeterminant(mesh)) / cells_in_cube
    gradient = ufl.grad(velocity)
    if dimension == 2:
        hoop = velocity[1] / ufl.SpatialCoordinate(mesh)[1] if axisymmetric else 0
        rows = [[gradient[row, 0], gradient[row, 1], 0] for row in range(2)]
        gradient = ufl.as_matrix([*rows, [0, 0, hoop]])
    return factor * volume ** (2 / dimension) * rate(gradient)
