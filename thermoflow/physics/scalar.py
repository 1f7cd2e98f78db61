"""A field that diffuses, is carried and reacts: `[scalars.NAME]`.

    C (dc/dt + a.grad c) + div(F - k grad c) = s

For heat, the capacity C is density times specific heat, and k is the conductivity.
The drift F is its `convective_flux`, plus its flux up the gradients of the scalars that attract it.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, StrictBool

from thermoflow.core.errors import suggest
from thermoflow.language import numeric
from thermoflow.language.expression import ZERO, ExpressionError
from thermoflow.language.scopes import INITIAL, STATE, Shape, Sign, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Count, Formula
from thermoflow.physics.base.algebra import Expr, Form, is_zero, names_the_mesh, ufl
from thermoflow.physics.base.feature import Balance, Component, Crossing, Need, Residuals, Trace
from thermoflow.physics.base.step import Step
from thermoflow.physics.base.unknowns import Unknown
from thermoflow.physics.fluid import VELOCITY_ELEMENTS, mixing
from thermoflow.physics.scalar_bounds import ScalarBounds
from thermoflow.physics.terms import flow, stabilisation, transport


class ScalarKeys(Section):
    """A scalar is a field that diffuses, is carried and reacts, such as a temperature or a
    concentration. Expressions can use it as NAME.
    """

    diffusivity: Annotated[Formula, Uses(STATE, Shape.TENSOR, Sign.NOT_NEGATIVE)]
    """The diffusivity of the scalar, an area per time, which may be 0. With a `capacity` it is a
    conductivity. A list of rows makes it a symmetric tensor.
    """
    capacity: Annotated[Formula | None, Uses(STATE, sign=Sign.POSITIVE)] = None
    """The factor on the scalar's rate of change and on its convection, by default 1. For heat it is
    the density times the specific heat, and `diffusivity` is then the conductivity.
    """
    source: Annotated[Formula | None, Uses(STATE)] = None
    """The amount of the scalar that is made in a unit of volume and of time. It may use fields, so
    `"-2 * dye"` is a decay.
    """
    initial: Annotated[Formula, Uses(INITIAL)] = ZERO
    """The value of the scalar at t = 0, as an expression of position. In a steady case it is the
    first guess.
    """
    stabilisation: Literal["none", "supg"] = "none"
    """The method that damps wiggles where convection outweighs diffusion within a cell. `"supg"` is
    streamline upwinding, and `"none"` adds nothing.
    """
    velocity: Annotated[Formula | None, Uses(STATE, Shape.VECTOR)] = None
    """The velocity that carries the scalar, by default that of the flow. It can be a prescribed
    wind such as `[1, 0]`, or `"velocity - [0, settling]"` for particles that sink.
    """
    degree: Annotated[Count, Field(le=2)] | None = None
    """The degree of the scalar's elements: 1 for linear, or 2 for quadratic. By default it is that
    of the velocity, or 2 without a flow. With a `lower` or `upper` bound it is 1.
    """
    attraction: Annotated[dict[str, Formula], Uses(STATE, Shape.TENSOR)] = {}
    """The drift of this scalar up the gradients of others, as in `{ signal = "0.1 * cells" }`. Each
    entry is a number or a tensor, which times that scalar's gradient gives a flux of this one. A
    negative entry repels.
    """
    convective_flux: Annotated[Formula | None, Uses(STATE, Shape.VECTOR)] = None
    """A further flux of the scalar, as a vector of amounts per area and time, such as `["c^2 / 2",
    0]`. Unlike a `velocity`, it conserves the scalar exactly.
    """
    signed: StrictBool = False
    """Whether negative values of the scalar make sense, as they do not for a density. If so, the
    run does not warn of them.
    """
    renewed: StrictBool = False
    """Whether the scalar is set back to its `initial` value at the start of each beat, under
    `cycle.beats`.
    """


class Scalar(Balance):
    """The equation of one scalar."""

    table = "scalars.NAME"
    keys: ScalarKeys

    @property
    def field(self) -> str:
        return self.path[1]

    @property
    def keeps_maximum(self) -> bool:
        return not self.keys.attraction

    def problems(self) -> Iterator[str]:
        with suppress(ExpressionError):
            tensor = np.array(numeric.constant(self.keys.diffusivity, self.case.parameters))
            if tensor.ndim == 2 and tensor.shape[0] == tensor.shape[1]:
                yield from _tensor_problems(f"{self.key}.diffusivity", tensor)
        others = [name for name in self.case.scalars if name != self.field]
        for name in self.keys.attraction:
            key = f"{self.key}.attraction.{name}"
            if name == self.field:
                yield f"{key}: that is negative diffusion; subtract it from `diffusivity`"
            elif name not in others:
                yield f"{key}: there is no other scalar '{name}'; {suggest(name, others)}"

    def needs(self) -> Iterator[tuple[str, Need]]:
        if self.keys.capacity:  # Otherwise the lattice solves it too.
            yield f"{self.key}.capacity", Need.WEAK_FORM

    def unknowns(self) -> Sequence[Unknown]:
        if ScalarBounds.is_in(self.keys):
            element = "vertex"
        elif self.keys.degree or not self.case.flow:
            element = "vertex" if self.keys.degree == 1 else "quadratic"
        else:
            element = VELOCITY_ELEMENTS[self.case.flow.elements]
        # A scalar can take far more beats to repeat than the flow that carries it.
        periodic = not (self.case.flow or self.keys.renewed)
        return [Unknown(self.field, element=element, remembered=True, periodic=periodic)]

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        """A node between two materials gets the value that leaves them their whole amount."""
        value, capacity, case = step.value(self.keys.initial), self.keys.capacity, self.case
        if capacity and names_the_mesh(value) and not case.time.steady:
            used = step.names_in(capacity)
            changing = {"t", *case.controls, *case.fields, *case.states, *case.averages}
            if "x" in used and not used & changing:
                value = value * step.nodal_share(self.field, capacity)
        return {self.field: value}

    def residuals(self) -> Residuals:
        return {self.field: self._transport}

    def crossing(self, step: Step, equation: str) -> Crossing:
        value, test = step.field(self.field), step.test(self.field)
        diffusivity, capacity = self._diffusivity(step), transport.capacity(step, self.field)
        inward = diffusivity * ufl.grad(value) - self._drift(step)
        return Crossing(
            field=Trace(value, ufl.dot(inward, step.normal)),
            test=Trace(test, ufl.dot(diffusivity * ufl.grad(test), step.normal)),
            wind=capacity * self._wind(step),
            is_carried=True,
            diffusivity=transport.mean_diffusivity(diffusivity),
            density=capacity,
        )

    def _transport(self, step: Step) -> list[Form]:
        rate, test = step.rate(self.field), step.test(self.field)
        scalar = Component(step.field(self.field), test, rate.value if rate else None)
        wind, drift = self._wind(step), self._drift(step)
        diffusivity, capacity = self._diffusivity(step), transport.capacity(step, self.field)
        terms = transport.advection_diffusion(step, scalar, wind, diffusivity, capacity)
        if not is_zero(drift):
            terms.append(transport.drift_term(drift, test) * step.measure())
        if self.keys.stabilisation == "supg" and not is_zero(wind + drift):
            terms.append(self._upwind_term(step, scalar, wind, drift, diffusivity) * step.dx)
        if self.keys.source:
            terms.append(transport.supply_term(step.value(self.keys.source), test) * step.measure())
        return terms

    def _diffusivity(self, step: Step) -> Expr:
        """k: its own, and C times what other features add."""
        own = step.coefficient(self.keys.diffusivity)
        unit = ufl.Identity(step.domain.dimension) if own.ufl_shape else 1
        unit = transport.capacity(step, self.field) * unit
        return sum((added * unit for added in mixing(step, self.field)), own)

    def _wind(self, step: Step) -> Expr:
        """a, the velocity that carries it past the mesh's nodes."""
        if self.keys.velocity:
            return step.frozen().value(self.keys.velocity, vector=True) - step.mesh_velocity
        if self.case.flow:
            return step.lagged("velocity") - step.mesh_velocity
        return -step.mesh_velocity

    def _drift(self, step: Step) -> Expr:
        """F, the flux that is neither its diffusion nor the wind's."""
        drift = ufl.zero(step.domain.dimension)
        if self.keys.convective_flux:
            drift += step.value(self.keys.convective_flux, vector=True)
        for other, attraction in self.keys.attraction.items():
            drift += step.coefficient(attraction) * ufl.grad(step.field(other))
        return drift

    def _upwind_term(
        self, step: Step, scalar: Component, wind: Expr, drift: Expr, diffusivity: Expr
    ) -> Expr:
        """r tau b.grad v (SUPG), with the strong residual r and the speed b = a + dF/dc / C."""
        radius, degree = step.domain.radius, step.degree(self.field)
        capacity = transport.capacity(step, self.field)
        residual = ufl.dot(ufl.grad(scalar.value), wind)
        if scalar.rate is not None:
            residual += scalar.rate
        residual *= capacity
        if degree == 2:
            residual += stabilisation.strong_diffusion(scalar.value, diffusivity, radius)
        if self.keys.source:
            residual -= step.value(self.keys.source)
        speed = wind
        if names_the_mesh(drift):
            residual += flow.divergence(drift, radius)
            own = ufl.variable(step.lagged(self.field))
            speed = wind + ufl.diff(self._drift(step.frozen({self.field: own})), own) / capacity
        mean = transport.mean_diffusivity(diffusivity) / capacity
        tau = stabilisation.time_scale(step.domain.mesh, degree, speed, mean, step.frequency)
        return residual * stabilisation.upwind_test(scalar.test, speed, tau)


def _tensor_problems(key: str, tensor: np.ndarray) -> Iterator[str]:
    round_off = 1e-12 * np.abs(tensor).max()
    if np.abs(tensor - tensor.T).max() > round_off:
        yield f"{key}: the tensor is not symmetric; make its entries [i][j] and [j][i] equal"
    elif (lowest := np.linalg.eigvalsh(tensor)[0]) < -round_off:
        yield (
            f"{key}: the tensor is not positive definite, as it has the eigenvalue {lowest:.3g}; "
            "enlarge its diagonal"
        )
