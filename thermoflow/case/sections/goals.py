"""The tables that say what is measured, what is sought, and what may change for it."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool

from thermoflow.language.expression import ZERO
from thermoflow.language.section import Section
from thermoflow.language.values import (
    Bound,
    Formula,
    Lengths,
    Names,
    NonNegative,
    Position,
    Positive,
    TimeBasis,
    When,
    WhenOrTotal,
)


class ControlSettings(Section):
    """A name that any expression may use. One on a boundary can be used only there."""

    on: Names | None = None
    """Boundaries, regions, or `"domain"`. It has a value at each node there. Left out, it is
    uniform in space.
    """
    time: TimeBasis = "steps"
    """A value for each of the `"steps"`; `"constant"`; or a number of evenly spaced knots, joined
    by straight lines. With `[tracking]`, `"pairs"` gives one for each pair of frames.
    """
    element: Literal["quadratic", "linear"] | None = None
    """By default the velocity's, or the first scalar's. Linear elements have the same nodes."""
    initial: Formula = ZERO
    """An expression of position and time. A list makes the control a vector."""
    lower: Formula | None = None
    """A lower bound at the nodes, which may use position and time. It clips the initial value."""
    upper: Formula | None = None
    """An upper bound, of the same kind as `lower`."""
    scale: Positive = 1.0
    """Its typical size. The optimiser works on the control over this, so give it where controls
    have unlike units.
    """
    zero_on: Names | None = None
    """Boundaries at whose nodes it stays 0, such as the wall around a diaphragm."""
    divergence_free: StrictBool = False
    """For a velocity on `"domain"`: its discrete divergence is kept zero. It excludes bounds."""
    penalty: NonNegative = 0.0
    """Adds the term `NAME_penalty`: penalty/2 times the integral of the square, over time and `on`.
    """
    gradient_penalty: NonNegative = 0.0
    """Adds such a term for its gradient along `on`. With `penalty`, that makes the H1 norm."""
    rate_penalty: NonNegative = 0.0
    """Adds such a term for its change from step to step, over the step's length."""
    fractional_penalty: NonNegative = 0.0
    """Adds such a term for the gradient of a boundary control's harmonic extension: its H^1/2
    seminorm, or with `penalty` the norm.
    """
    prior: Formula | None = None
    """An expression of position and time. Penalties measure the difference from it, or from 0 if it
    is left out. `deviation` is about it, or about `initial` if it is left out.
    """
    deviation: Annotated[Lengths, Field(min_length=1)] | None = None
    """How far it may lie from `prior` before anything is measured, as a standard deviation: one for
    all components, or one for each. This Gaussian prior adds the term `NAME_prior`.
    """
    correlation_length: Positive | None = None
    """With `deviation` and `on`: the distance beyond which its values are nearly independent."""
    correlation_time: Positive | None = None
    """With `deviation`, if it varies in time: the time over which the correlation falls to 1/e."""
    logarithmic: StrictBool = False
    """The prior is on its logarithm, so it stays positive. A `deviation` of 0.7 then means a factor
    of 2 either way.
    """

    @property
    def penalties(self) -> dict[str, float]:
        kinds = ("penalty", "gradient_penalty", "rate_penalty", "fractional_penalty")
        return {kind: getattr(self, kind) for kind in kinds if getattr(self, kind)}


class Measured(Section):
    """An integral, a probe, or a function of quantities."""

    integrand: Formula | None = None
    """Makes it an integral."""
    on: Names | None = None
    """The boundaries or regions of that integral; by default the domain."""
    value: Formula | None = None
    """With `at`, an expression of the fields. Alone, a function of quantities, `t`, uniform
    controls, states and outlets' pressures, such as `"0.5 * (flow_rate - 1)^2"`.
    """
    at: Position | None = None
    """The point of a probe."""


class Quantity(Measured):
    """A time series, for the report and results.nc."""

    compare: str | None = None
    """Another quantity, against which the report draws this one."""


class TermSettings(Measured):
    """The objective is the sum of these terms and of the penalties."""

    when: When = "steps"
    """`"steps"` is `step` times the sum over steps 1 to N, and `"end"` the last value. A list of
    times, `{ every = 0.1 }`, or `"frames"` for the times of its images, is the plain sum over
    those. Each is 0 or the end of a step.
    """


class Limit(Measured):
    """`optimize` keeps to it. It needs finite elements."""

    when: WhenOrTotal = "steps"
    """It holds at each of the `"steps"`, at the `"end"`, or at each of some times; with `"total"`,
    its integral over time does.
    """
    equals: Bound | None = None
    """A number, or `"start"` for the value at the first control."""
    lower: Bound | None = None
    """The least that it may be, in place of `equals`: a number, or `"start"`."""
    upper: Bound | None = None
    """The most that it may be, in place of `equals`: a number, or `"start"`."""
    tolerance: Positive | None = None
    """By how much it may be missed. By default 1e-4 of the largest of its bounds and its first
    values. Where those are all zero or round-off, it is 1e-4 or less.
    """
