"""`[time]` and `[cycle]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from thermoflow.language.section import Section
from thermoflow.language.values import (
    Beats,
    Count,
    CountOrZero,
    Positive,
    Tolerance,
)

MOST_BEATS = 1000


class Time(Section):
    """How long the run lasts, and how it advances. Every run starts at t = 0, and times are in the
    case's own unit.
    """

    end: Positive | None = None
    """The time at which the run ends. A steady case needs none."""
    step: Positive | None = None
    """The length of one step in time, which must divide `end`. A steady case needs none, and a
    conservation law can choose its own.
    """
    scheme: Literal[
        "splitting", "coupled", "projection", "steady", "lattice_boltzmann", "relaxation"
    ] = "splitting"
    """The method that advances the solution. `"splitting"` solves for one field after another, and
    `"coupled"` for all at once, which suits long steps. `"projection"` is the fastest for large
    flows in short steps. `"steady"` finds the solution that does not change. Those four use finite
    elements. On a grid, `"lattice_boltzmann"` solves for scalars, and `"relaxation"` for a
    conservation law, which takes it by default.
    """
    order: Annotated[Count, Field(le=2)] = 1
    """The order of accuracy in time: 1 for implicit Euler, or 2 for the backward difference formula
    BDF2. The projection scheme takes 2 by default. For a conservation law, this key sets
    `conservation_law.order`.
    """
    convection: Literal["implicit", "linearly_implicit"] = "implicit"
    """How the coupled scheme treats convection. `"implicit"` uses the new velocity, and needs
    Newton's method in each step. `"linearly_implicit"` takes the carrying velocity from earlier
    steps, so that a step is one linear solve.
    """
    rule: Literal["bdf", "crank_nicolson"] = "bdf"
    """The formula for the derivative in time. `"bdf"` takes backward differences of the given
    `order`. `"crank_nicolson"` is of second order and does not damp; it needs the coupled scheme.
    """
    damped_steps: CountOrZero = 0
    """The number of implicit Euler steps with which a Crank-Nicolson run begins. They damp the
    wiggles from rough initial values, and 2 are usually enough.
    """

    @model_validator(mode="after")
    def _with_default_order(self) -> Self:
        if self.scheme == "projection" and "order" not in self.model_fields_set:
            vars(self)["order"] = 2
        return self

    @property
    def steady(self) -> bool:
        return self.scheme == "steady"

    @property
    def steps(self) -> int:
        """A steady solve counts as one step."""
        return 1 if self.steady or not (self.end and self.step) else round(self.end / self.step)

    @property
    def weight(self) -> float:
        """A step's weight in sums over time."""
        return 1.0 if self.steady else self.step or self.end or 1.0

    @property
    def depth(self) -> int:
        """How many earlier levels a step reads, once the run is under way."""
        if self.steady:
            return 1
        return self.order if self.rule == "bdf" else 1 + (self.convection == "linearly_implicit")

    def at(self, step: int) -> float:
        return 0.0 if self.steady else step * self.weight


class Cycle(Section):
    """A pattern in time that repeats for as long as the run lasts, such as the beat of a pump.
    Boundary conditions can switch with its phases.
    """

    period: Positive
    """The time that one beat of the cycle lasts."""
    phases: dict[str, Positive] = {}
    """The named parts of a beat, in order, each with its share of the period, as in `{ systole =
    0.35, diastole = 0.65 }`.
    """
    beats: Beats | None = None
    """The number of beats that are computed, of which only the last is reported and optimised.
    `"auto"` takes as many as the flow needs to repeat; an optimisation counts them before and after
    each search, and searches again if it needs more. `time.end` must equal the period. With 1, the
    run is a plain one of one period.
    """
    gradient_beats: Count | None = None
    """The number of beats, counted from the last, that the derivatives cover. The beats before
    those are computed once for each search, under its first control, and their result is then held.
    By default the derivatives cover all beats.
    """
    tolerance: Tolerance = 0.01
    """The relative change over one beat below which the flow counts as repeating. It is measured on
    the velocity and on what walls and outlets remember, each over its largest size. Scalars count
    only in a case without flow; in one with flow, a scalar that changes by more gets a warning.
    """
    max_beats: Annotated[Count, Field(ge=2, le=MOST_BEATS)] = 20
    """The most beats that `beats = "auto"` computes. A run whose last beat still does not repeat
    says so.
    """
