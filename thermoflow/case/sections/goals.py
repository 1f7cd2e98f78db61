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
    """A control is an input that `optimize` may change. Any expression may use it as NAME, but a
    control that lies on a boundary can be used only there.
    """

    on: Names | None = None
    """The place over which the control varies: boundaries, regions, or `"domain"`. It has a value
    at each node there. Without this key, the control is uniform in space.
    """
    time: TimeBasis = "steps"
    """How the control varies in time. `"steps"` gives it a value for each step, and `"constant"`
    one for the whole run. A number gives it so many evenly spaced values, joined by straight lines.
    With `[tracking]`, `"pairs"` gives one for each pair of frames.
    """
    element: Literal["quadratic", "linear"] | None = None
    """How the control is interpolated between its nodes. By default it is interpolated as the
    velocity is, or else as the first scalar. `"linear"` keeps the same nodes, and cannot overshoot
    a bound between them.
    """
    initial: Formula = ZERO
    """The value of the control from which `optimize` starts, and which `simulate` uses, as an
    expression of position and time. A list, such as `[0, 0]`, makes the control a vector.
    """
    lower: Formula | None = None
    """The least value that the control may take at its nodes, in its own unit. It may use position
    and time. An `initial` value below it is raised to it.
    """
    upper: Formula | None = None
    """The largest value that the control may take at its nodes, in its own unit. It may use
    position and time. An `initial` value above it is lowered to it.
    """
    scale: Positive = 1.0
    """The typical size of the control, in its own unit. The optimiser works on the control divided
    by its scale, so give one to each control if their units differ.
    """
    zero_on: Names | None = None
    """The boundaries at whose nodes the control stays 0, such as the wall around a diaphragm."""
    divergence_free: StrictBool = False
    """Whether the control, which must be a velocity on `"domain"`, is kept free of divergence on
    the mesh. Such a control cannot have bounds.
    """
    penalty: NonNegative = 0.0
    """The weight of a penalty on the control's size. It adds the term `NAME_penalty` to the
    objective: half the weight, times the integral of the control's square over time and over `on`.
    """
    gradient_penalty: NonNegative = 0.0
    """The weight of a penalty on the control's roughness in space. Its term is half the weight,
    times the integral of the squared gradient along `on`, over time and over `on`. Together with
    `penalty`, it makes the H1 norm.
    """
    rate_penalty: NonNegative = 0.0
    """The weight of a penalty on the control's roughness in time. Its term is half the weight,
    times the integral of the squared rate of change, over time and over `on`. That rate is the
    change from one step to the next, divided by `time.step`.
    """
    fractional_penalty: NonNegative = 0.0
    """The weight of a milder penalty on the roughness of a control on a boundary. The control is
    extended into the domain by Laplace's equation, and the term is half the weight, times the
    integral of that extension's squared gradient. This is the H^1/2 seminorm, or with `penalty` the
    norm.
    """
    prior: Formula | None = None
    """The value that the control is expected to have, as an expression of position and time.
    Penalties measure the difference from it. Without this key, penalties measure from 0, and
    `deviation` from `initial`.
    """
    deviation: Annotated[Lengths, Field(min_length=1)] | None = None
    """How far the control may lie from `prior` before anything is measured, as a standard deviation
    in its own unit: one for all components, or one for each. This Gaussian prior adds the term
    `NAME_prior` to the objective.
    """
    correlation_length: Positive | None = None
    """The distance beyond which the prior takes the control's values to be nearly independent, a
    length. It is for a control with `deviation` and `on`.
    """
    correlation_time: Positive | None = None
    """The time over which the prior's correlation between the control's values falls to 1/e. It is
    for a control with `deviation` that varies in time.
    """
    logarithmic: StrictBool = False
    """Whether the prior is on the logarithm of the control, which then stays positive. A
    `deviation` of 0.7 then means a factor of 2 either way.
    """

    @property
    def penalties(self) -> dict[str, float]:
        kinds = ("penalty", "gradient_penalty", "rate_penalty", "fractional_penalty")
        return {kind: getattr(self, kind) for kind in kinds if getattr(self, kind)}


class Measured(Section):
    """An integral, a probe, or a function of quantities."""

    integrand: Formula | None = None
    """An expression that is integrated over the domain, or over the places in `on`. For example,
    `"outflow"` on a boundary gives the flow rate through it.
    """
    on: Names | None = None
    """The boundaries, regions or interfaces over which `integrand` is integrated. By default it is
    the whole domain.
    """
    value: Formula | None = None
    """An expression that is evaluated, in place of an `integrand`. With `at`, it may use the fields
    at that point. Without `at`, it may use quantities, `t`, uniform controls, states and outlets'
    pressures, as in `"0.5 * (flow_rate - 1)^2"`.
    """
    at: Position | None = None
    """The position at which `value` is evaluated, such as `[0.5, 0.2]`. This makes a probe."""


class Quantity(Measured):
    """A quantity is a number that is recorded after every step, for the report and `results.nc`. It
    is an integral, the value at a point, or a function of other quantities.
    """

    compare: str | None = None
    """The name of another quantity, such as a target, which the report draws in the same plot as
    this one.
    """


class TermSettings(Measured):
    """One term of the objective, which `optimize` minimises. The objective is the sum of all such
    terms and of the controls' penalties. A term is an integral, the value at a point, or a function
    of quantities.
    """

    when: When = "steps"
    """The times at which the term counts. `"steps"` integrates it over time, as `time.step` times
    its sum over steps 1 to N. `"end"` takes its last value. A list of times, `{ every = 0.1 }`, or
    `"frames"` for the times of its images takes the plain sum over those times, each of which must
    be 0 or the end of a step.
    """


class Limit(Measured):
    """A constraint is a condition that `optimize` must meet. It holds an integral, the value at a
    point, or a function of quantities to a given value or range. Constraints need finite elements.
    """

    when: WhenOrTotal = "steps"
    """The times at which the constraint must hold: after each of the `"steps"`, at the `"end"`, or
    at each time in a list. With `"total"`, it applies to the integral over time.
    """
    equals: Bound | None = None
    """The value that the constrained expression must have, in that expression's unit. `"start"`
    stands for its value under the first control.
    """
    lower: Bound | None = None
    """The least value that the constrained expression may have, in place of `equals`. `"start"`
    stands for its value under the first control.
    """
    upper: Bound | None = None
    """The largest value that the constrained expression may have, in place of `equals`. `"start"`
    stands for its value under the first control.
    """
    tolerance: Positive | None = None
    """The amount by which the constraint may be missed and still count as met, in its expression's
    unit. By default it is 1e-4 of the largest of its bounds and its first values. Where those are
    all zero or round-off, it is 1e-4 or less.
    """
