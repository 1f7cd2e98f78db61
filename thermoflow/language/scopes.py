"""What an expression may use, and what kind of value it must have.

A key states both in its annotation, as in `force: Annotated[Formula, Uses(STATE, Shape.VECTOR)]`.
The checks of its names, its places, its shape and its sign all follow from that.
"""

from dataclasses import dataclass
from enum import Enum, Flag, auto

from thermoflow.language.expression import Expression


class NameKind(Flag):
    """The kinds of name that a case has, besides its parameters and `pi`."""

    TIME = auto()
    """`t`, the phases of a cycle, and data from tables."""
    POSITION = auto()
    """The coordinates, the normal, the cell's size, and data that vary in space."""
    UNIFORM_CONTROLS = auto()
    CONTROLS = auto()
    UNKNOWNS = auto()
    TEST_FUNCTION = auto()
    QUANTITIES = auto()
    UNIFORM_UNKNOWNS = auto()
    """Unknowns that are one number, such as the pressure in an outlet."""
    STATES = auto()
    """Those of them that have an ordinary differential equation, and so can be predicted."""


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use, and that rule in words for an error message."""

    symbols: NameKind
    rule: str

    @property
    def of_quantities(self) -> bool:
        """Whether it is a function of measured numbers, in which no field has a meaning."""
        return NameKind.QUANTITIES in self.symbols


_DATA = NameKind.TIME | NameKind.POSITION | NameKind.CONTROLS
INITIAL = Scope(_DATA, "an initial value can use position and controls")
PRESCRIBED = Scope(
    _DATA | NameKind.STATES, "a value cannot depend on fields, but a flux or traction can"
)
COEFFICIENT = Scope(_DATA | NameKind.STATES, "it can use position, time, controls and states")
UNIFORM = Scope(
    NameKind.TIME | NameKind.UNIFORM_CONTROLS | NameKind.STATES,
    "it can use time, uniform controls and states",
)
DERIVED = Scope(
    NameKind.TIME | NameKind.QUANTITIES | NameKind.UNIFORM_CONTROLS | NameKind.UNIFORM_UNKNOWNS,
    "without `at` it can use quantities, time, uniform controls, states and outlets' pressures",
)
STATE = Scope(_DATA | NameKind.UNKNOWNS, "it can use position, time, controls and fields")


class Shape(Enum):
    """The kind of value that an expression must have."""

    NUMBER = auto()
    VECTOR = auto()
    """With one entry for each axis."""
    TENSOR = auto()
    """A square one, or a number that stands for a multiple of the identity."""
    ANY = auto()
    """A number, or a vector of any length."""
    DRAWN = auto()
    """A number, or a vector of up to three entries, as the files for ParaView hold them."""

    @classmethod
    def of(cls, vector: bool) -> "Shape":
        return cls.VECTOR if vector else cls.NUMBER


class Sign(Enum):
    """What a constant value must satisfy, as an error message puts it."""

    POSITIVE = "greater than 0"
    NOT_NEGATIVE = "0 or more"

    def admits(self, value: float) -> bool:
        return value > 0 or (value == 0 and self is Sign.NOT_NEGATIVE)


@dataclass(frozen=True)
class Uses:
    """The annotation of a key that holds an expression, or a table of them."""

    scope: Scope
    shape: Shape = Shape.NUMBER
    sign: Sign | None = None


@dataclass(frozen=True)
class Occurrence:
    """An expression in its place in a case."""

    key: str
    expression: Expression
    uses: Uses
    on: tuple[str, ...] = ()
    """The boundaries or regions on which it is evaluated; by default the domain."""
