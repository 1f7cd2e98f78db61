"""What a feature says of its unknowns, and of the values that it prescribes for them."""

from collections.abc import Sequence
from dataclasses import dataclass

from thermoflow.language.expression import Expression
from thermoflow.physics.base.algebra import Expr, Form


@dataclass(frozen=True)
class Unknown:
    """A function or a number that each step computes."""

    name: str
    vector: bool = False
    element: str | None = "vertex"
    """`"vertex"`, `"linear"`, `"quadratic"` or `"number"`. None is that of the first field."""
    remembered: bool = False
    """Whether it has a rate of change, for which its earlier values are kept."""
    periodic: bool = False
    """Whether a beat counts as repeating only once this unknown does."""
    public: bool = True
    """Whether a case's expressions may use its name."""
    steady: bool = True
    """Whether a steady solve computes it too."""
    on: tuple[str, ...] = ()
    """For a number, the boundaries to which it belongs, if any."""
    late: bool = False
    """Whether a step finds it last of all. Equations then see its value of the step before."""
    reported: bool = False
    """For a number, whether a run records it as it does a quantity."""
    carried: bool = True
    """Whether a run that goes on from another takes its value over."""
    like: Expression | None = None
    """An expression whose shape it has, in place of `vector`."""
    stands_for: str | None = None
    """A field whose equation gives this unknown, from which the field then follows."""

    @property
    def is_number(self) -> bool:
        return self.element == "number"


# Every feature that moves the mesh declares these two. Steps compute them from its walls.
DISPLACEMENT = Unknown("displacement", vector=True, remembered=True)
MESH_VELOCITY = Unknown("mesh_velocity", vector=True, steady=False)
# A pressure correction keeps this on open boundaries. The space sets it apart from a case's names.
NORMAL_STRESS = Unknown("normal stress", public=False, steady=False)


@dataclass(frozen=True)
class Update:
    """A value that an unknown takes at its nodes once the flow is known."""

    name: str
    value: Expr
    on: Sequence[str] | None = None
    """Some boundaries; by default everywhere."""


@dataclass(frozen=True)
class Tally:
    """A number that is an integral. The form holds that number's test function."""

    name: str
    integral: Form


Round = Sequence[Update | Tally]
"""Values of which none depends on another."""


@dataclass(frozen=True)
class FluxShift:
    """A number that corrects an estimate of a field's flux along the normal of some surfaces.

    With it added, the estimate's integral is the flow that the residual of the `equation` gives.
    """

    name: str
    equation: str
    estimate: Expression
    on: tuple[str, ...]
    """Boundaries or interfaces."""


@dataclass(frozen=True)
class Evolution:
    """The ordinary differential equation of a number:   d(name)/dt = rate."""

    name: str
    rate: Expression
    measured: Sequence[str]
    """The names in the rate that follow from the fields: quantities, and other unknown numbers."""


def measurement_of(name: str) -> Unknown:
    """The number that holds one of those for the rates. The space sets its name apart."""
    return Unknown(f"{name} measured", element="number", remembered=True, public=False)
