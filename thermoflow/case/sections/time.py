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
    """The run starts at t = 0."""

    end: Positive | None = None
    """A steady case needs none."""
    step: Positive | None = None
    """It must divide the end. A steady case needs none, and a conservation law can choose its own.
    """
    scheme: Literal[
        "splitting", "coupled", "projection", "steady", "lattice_boltzmann", "relaxation"
    ] = "splitting"
    """The first four are finite elements, and the others grids. Projection is the fastest for large
    flows in short steps. A conservation law takes relaxation unasked.
    """
    order: Annotated[Count, Field(le=2)] = 1
    """1 for implicit Euler, 2 for BDF2. Projection takes 2 by default. For a conservation law it
    sets `conservation_law.order`.
    """
    convection: Literal["implicit", "linearly_implicit"] = "implicit"
    """For the coupled scheme. Linearly implicit convection takes one linear solve a step in place
    of Newton's method.
    """
    rule: Literal["bdf", "crank_nicolson"] = "bdf"
    """Crank-Nicolson needs the coupled scheme."""
    damped_steps: CountOrZero = 0
    """Implicit Euler steps before Crank-Nicolson. Rannacher's start has 2."""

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
    """It repeats for as long as the run lasts."""

    period: Positive
    """The length of a beat."""
    phases: dict[str, Positive] = {}
    """Each one's share of the period, in order."""
    beats: Beats | None = None
    """The run is the last of so many, or with `"auto"` of as many as the flow needs to repeat. An
    optimisation counts them before and after each solve, and solves again if it needs more. One
    beat is a plain run of one period.
    """
    gradient_beats: Count | None = None
    """Derivatives cover only so many beats, the last ones. Those before are taken once for each
    solve, under its first control, and their state is then held. By default they cover all.
    """
    tolerance: Tolerance = 0.01
    """The change over a beat at which it repeats: of the velocity and of what walls and outlets
    remember, each over its largest size. Scalars count only where there is no flow.
    """
    max_beats: Annotated[Count, Field(ge=2, le=MOST_BEATS)] = 20
    """For `"auto"`. A run whose last beat does not repeat says so."""
