"""What stabilises equal-order elements under pressure correction: orthogonal subscales.

Of the convection and of the pressure's gradient, only the part that a continuous linear field
cannot follow is damped (Codina 2002). With the wind a and the extrapolated velocity U,

    momentum gains      rho tau (a.grad u - Pi[a.grad U]) . (a.grad v)
    continuity gains    -tau / rho (grad p - Pi[grad p]) . grad q

At each node, Pi[f] is the mean of f over the cells around it, weighted by tau. Both terms take
quadrature at the nodes, under which they can only take energy out.
"""

from collections.abc import Mapping

from thermoflow.physics import fluid
from thermoflow.physics.base.algebra import Expr, Form, ufl
from thermoflow.physics.base.feature import CaseTables, Component, Feature, Residuals
from thermoflow.physics.base.step import Step
from thermoflow.physics.terms import stabilisation

# tau is this share of SUPG's time scale. All of it would damp vortices that the mesh can hold, and
# make the pressure no more accurate.
SHARE = 0.2
CONVECTION, PRESSURE_SLOPE = "mean_convection", "mean_pressure_slope"


class Subscales(Feature):
    """It has no keys. The scheme adds it to a step, with the `means` that it has solved for."""

    def __init__(self, case: CaseTables, means: Mapping[str, Expr], pressure_slope: Expr) -> None:
        """`pressure_slope` is the gradient of the old pressure, as momentum feels it."""
        super().__init__(case, ("flow",), case.flow)
        self._means, self._pressure_slope = means, pressure_slope

    def averaged(self, step: Step, name: str) -> Expr:
        """The vector whose mean has this name."""
        if name == CONVECTION:
            return _convection(step, step.lagged("velocity"))
        return self._pressure_slope

    def across_planes(self, step: Step, name: str) -> Expr:
        """A vector that has the normal part of that one on a flat wall without friction.

        The fluid does not accelerate across such a wall, so the pressure there balances any force.
        """
        if name == CONVECTION or not self.case.flow.force:
            return ufl.zero(step.domain.dimension)
        return fluid.density(step) * step.frozen().value(self.case.flow.force, vector=True)

    def componentwise(self, step: Step, velocity: Component) -> list[Form]:
        if CONVECTION not in self._means:
            return []
        return [_streamline_term(step, _convection(step, velocity.value), velocity.test)]

    def residuals(self) -> Residuals:
        return {"velocity": self._smooth_convection, "pressure": self._rough_pressure}

    def _smooth_convection(self, step: Step) -> list[Form]:
        if CONVECTION not in self._means:
            return []
        return [_streamline_term(step, -self._means[CONVECTION], step.test("velocity"))]

    def _rough_pressure(self, step: Step) -> list[Form]:
        rough = self._pressure_slope - self._means[PRESSURE_SLOPE]
        weighed = -_time_scale(step) / fluid.density(step) * rough
        return [ufl.dot(weighed, ufl.grad(step.test("pressure"))) * step.lumped]


def averaged_names(case: CaseTables) -> list[str]:
    return [CONVECTION, PRESSURE_SLOPE] if fluid.convects(case) else [PRESSURE_SLOPE]


def mean_term(step: Step, value: Expr, test: Expr) -> Form:
    """tau f . v at the nodes. It vanishes for all v if f is a vector less its median."""
    return _time_scale(step) * ufl.inner(value, test) * step.lumped


def _streamline_term(step: Step, convection: Expr, test: Expr) -> Form:
    return (
        fluid.density(step)
        * _time_scale(step)
        * ufl.inner(convection, _convection(step, test))
        * step.lumped
    )


def _convection(step: Step, field: Expr) -> Expr:
    return ufl.dot(ufl.grad(field), fluid.wind(step))


def _time_scale(step: Step) -> Expr:
    kinematic = fluid.viscosity(step) / fluid.density(step)
    mesh, wind = step.domain.mesh, fluid.wind(step)
    return SHARE * stabilisation.time_scale(mesh, 1, wind, kinematic, fluid.frequency(step))
