"""A system of conservation laws: `[conservation_law]`.

    du/dt + div flux(u) = 0

It is solved on a grid, by a relaxation scheme, so it has fluxes in place of weak forms.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from pydantic import Field, StrictBool

from thermoflow.language.expression import ZERO, Expression, parse
from thermoflow.language.scopes import COEFFICIENT, INITIAL, STATE, Occurrence, Shape, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import (
    EVERY_END,
    Count,
    Ends,
    Formula,
    Lengths,
    Names,
    NonNegative,
    Number,
    Positive,
)
from thermoflow.physics.base.feature import Feature, Need
from thermoflow.physics.terms.laws import Law, named_law


class ConservationLawKeys(Section):
    """A system of conservation laws, du/dt + div flux(u) = 0, whose solutions may have shocks. It
    is solved on a grid, and takes the place of `[flow]`, `[scalars]` and `[boundaries]`.
    """

    equations: Literal["euler", "shallow_water", "burgers", "advection"] | None = None
    """The name of a built-in law, in place of `flux`: the `"euler"` equations of a gas,
    `"shallow_water"`, `"burgers"`, or linear `"advection"`.
    """
    gamma: Formula = parse(1.4)
    """The ratio of the gas's specific heats in Euler's equations, a pure number."""
    gravity: Formula = parse(9.81)
    """The acceleration of gravity in the equations of shallow water."""
    velocity: Formula | None = None
    """The velocity that carries the variable under `equations = "advection"`: a number in 1D, and
    otherwise a vector.
    """
    flux: dict[str, Formula] = {}
    """The flux of each conserved variable in a law of your own, as in `{ cars = "cars * (1 - cars)"
    }`. It may use the variables, position, time and controls, but no gradient of a variable.
    """
    positive: Names = []
    """The names of the variables that must stay above 0, such as a density, in a law of your own.
    """
    normal_components: Names = []
    """The variables whose sign a reflecting end reverses in a law of your own, one for each axis.
    They are usually the components of the momentum.
    """
    initial: dict[str, Formula] = {}
    """The value of each variable at t = 0, as in `{ density = 1, pressure = "1 + x" }`. Give either
    the primitive variables or the conserved ones. One that is left out is 0, unless it must be
    positive.
    """
    ends: Ends = {}
    """The condition at the sides of the grid. `"outflow"`, the default, lets waves leave, and
    `"reflecting"` is a wall. Give one word for all sides, or a table such as `{ left = "reflecting"
    }`. `mesh.periodic` joins two sides instead.
    """
    relaxation: Literal["jin_xin", "two_velocities", "three_velocities"] = "jin_xin"
    """The way in which the law is replaced by linear waves of fixed speed that relax toward it.
    `"jin_xin"` gives each variable a pair of waves, whose speed can be its own. `"two_velocities"`
    and `"three_velocities"` are kinetic schemes with one speed; the latter adds a population at
    rest.
    """
    order: Annotated[Count, Field(le=2)] = 2
    """The order of accuracy in space and time. 1 is upwind differences with Euler's method. 2 is
    limited linear slopes (MUSCL) with a two-part Runge-Kutta step.
    """
    limiter: Literal["minmod", "van_leer"] = "minmod"
    """The rule that limits the slopes at order 2, so that shocks do not oscillate. `"minmod"` is
    the more cautious, and `"van_leer"` is sharper and smoother.
    """
    epsilon: NonNegative = 1e-8
    """The time within which the waves relax toward the conservation law. 0 relaxes them at once,
    which is Rusanov's scheme. At order 2 it must be below a third of the step, or above 2.3 steps.
    """
    speeds: Annotated[Lengths, Field(min_length=1)] | None = None
    """The speed of the scheme's waves, which must exceed that of every physical wave. `"jin_xin"`
    also takes one speed for each conserved variable. By default it is found from a coarse trial
    run.
    """
    courant: Annotated[Positive, Field(le=1)] | None = None
    """The Courant number: how many cells the scheme's waves cross in a step, summed over the axes.
    It sets the step, unless `time.step` does. By default it is 0.75, or 0.5 with controls at order
    2.
    """
    moving_share: Annotated[Positive, Field(le=0.5)] = 1 / 3
    """The share of each variable that each of the two moving populations holds, in the scheme with
    three velocities. It is at most 0.5. Those populations move at `speeds` over twice this share.
    """
    resting_flux: Number = 0.0
    """The share of the flux that the resting population carries, in the scheme with three
    velocities.
    """
    slope_correction: StrictBool = False
    """Whether the kinetic schemes multiply their slopes by 1 minus the Courant number. That lowers
    their order to 1.
    """

    @property
    def share(self) -> float:
        """Of the state, in each of two populations that move at a speed over twice this."""
        return self.moving_share if self.relaxation == "three_velocities" else 0.5

    def end(self, side: str) -> str:
        return self.ends.get(side) or self.ends.get(EVERY_END) or "outflow"

    def law(self, dimension: int) -> Law:
        if not self.equations:
            return Law(self.flux, positive=self.positive, normal_components=self.normal_components)
        coefficient = {"euler": self.gamma, "shallow_water": self.gravity}.get(self.equations)
        return named_law(self.equations, dimension, coefficient or self.velocity or ZERO)


class ConservationLaw(Feature):
    """The shapes of its expressions depend on the mesh: in 1D a flux is a number."""

    table = "conservation_law"
    keys: ConservationLawKeys

    def entries(self) -> Iterator[Occurrence]:
        key, keys = self.key, self.keys
        along_axes = Shape.of(vector=self.case.mesh.dimension != 1)
        yield Occurrence(f"{key}.gamma", keys.gamma, Uses(COEFFICIENT))
        yield Occurrence(f"{key}.gravity", keys.gravity, Uses(COEFFICIENT))
        if keys.velocity:
            yield Occurrence(f"{key}.velocity", keys.velocity, Uses(COEFFICIENT, along_axes))
        for name, flux in keys.flux.items():
            yield Occurrence(f"{key}.flux.{name}", flux, Uses(STATE, along_axes))
        for name, value in keys.initial.items():
            shape = Shape.of(vector=name in self._law.vectors)
            yield Occurrence(f"{key}.initial.{name}", value, Uses(INITIAL, shape))

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from ()

    def definitions(self) -> Mapping[str, Expression]:
        return self._law.definitions

    @property
    def _law(self) -> Law:
        return self.keys.law(self.case.mesh.dimension or 1)
