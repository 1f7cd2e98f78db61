"""The step in time, as a feature sees it. Its terms are written against this and nothing else."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

from thermoflow.core.arrays import Array
from thermoflow.language.expression import Expression
from thermoflow.physics.base.algebra import Expr, Form

if TYPE_CHECKING:
    from thermoflow.physics.base.feature import CaseTables, Feature

On = Sequence[str] | None


@dataclass(frozen=True)
class Rate:
    """A scheme's difference quotient for an unknown:   value = weight * (new value) + history."""

    value: Expr
    weight: Expr
    history: Expr


class Integration(Protocol):
    """A measure: `integrand * measure` is a form."""

    def __rmul__(self, integrand: Expr) -> Form: ...


class Geometry(Protocol):
    """The mesh at rest."""

    mesh: Any
    dimension: int
    bounds: Array
    cell_size: Expr
    radius: Expr | None
    """The distance from the axis in an axisymmetric case, and otherwise None."""

    def size(self, on: On) -> float:
        """The length, area or volume of some places."""

    def width(self, on: Sequence[str]) -> float:
        """A length as large as some boundaries are across."""

    def slope(self, value: Expr, on: On) -> Expr:
        """The gradient, or on boundaries its part along them."""

    def plain_measure(self, on: On) -> Any:
        """UFL's own measure, which takes no account of an axis or of a motion."""


class Duct(Protocol):
    """The flow in a long straight duct that has the cross-section of a port."""

    def steady(self, flat: bool) -> Expr:
        """The velocity at a flow rate of 1: developed, or else flat."""

    def pulsation(self, flow_rate: Expr, period: float, viscosity: float) -> Expr:
        """What Womersley's profile adds to the developed one, at a kinematic viscosity."""


@dataclass(frozen=True)
class SlabPlace:
    """Where a slab is to lie: through a point, clear of the ports, and between walls."""

    point: tuple[float, ...]
    normal: tuple[float, ...]
    thickness: float | None
    ports: tuple[str, ...]
    walls: tuple[str, ...]
    """The boundaries and the solids to which the fluid clings."""


class Slab(Protocol):
    """A layer across a duct, on the mesh at rest."""

    @property
    def normal(self) -> Sequence[float]:
        """Of length 1."""

    @property
    def area(self) -> float:
        """That of the duct's section."""

    @property
    def free_area(self) -> float:
        """What a flat profile of unit speed carries, as the elements take it to 0 at the walls."""

    @property
    def weight(self) -> Expr:
        """A smooth bump, whose integral through the layer is 1."""

    @property
    def cover(self) -> Expr:
        """1 in all cells that have any weight. It falls to 0 in those beyond."""


class Step(Protocol):
    """One step of a scheme. The scheme has decided which time level stands for each unknown."""

    @property
    def case(self) -> "CaseTables": ...

    @property
    def features(self) -> Sequence["Feature"]:
        """Those in force during this step."""

    # The unknowns.

    def field(self, name: str) -> Expr:
        """The value for which the equations hold: the new one, or its mean with the last."""

    def lagged(self, name: str) -> Expr:
        """The value that convects, and on which viscosities and diffusivities depend."""

    def new(self, name: str) -> Expr:
        """The value at the end of the step."""

    def earlier(self, name: str) -> Expr:
        """The value that earlier steps predict."""

    def rate(self, name: str) -> Rate | None:
        """The derivative in time. A steady case has none."""

    def changes(self, name: str) -> list[tuple[Expr, Expr, Expr]]:
        """That rate as a sum over recent steps: a weight, and the values before and after each."""

    def test(self, name: str) -> Expr:
        """The test function of an unknown's equation."""

    def degree(self, name: str) -> int:
        """1 if an unknown's nodes are the vertices, and 2 if they are the quadratic element's."""

    @property
    def segregated(self) -> bool:
        """Whether each component of the velocity is solved by itself, and the pressure afterward.

        Such a scheme stabilises equal-order elements in its own way.
        """

    @property
    def frequency(self) -> Expr:
        """1 / dt, or 0 in a steady case."""

    # The case's expressions.

    def value(self, expression: Expression, vector: bool = False) -> Expr:
        """An expression in which each unknown means its `field`."""

    def any_value(self, expression: Expression) -> Expr:
        """The same, for a number or a vector of any length."""

    def coefficient(self, expression: Expression) -> Expr:
        """A number or a tensor in which each unknown means its `lagged` value."""

    def tested(self, expression: Expression, equation: str, on: On) -> Expr:
        """An expression that holds `test`. It raises ExpressionError unless it is linear in it."""

    def nodal_share(self, name: str, weight: Expression) -> Expr:
        """A factor for a value that an unknown is to take at its nodes.

        Where the value jumps between cells, a node then gets its mean under this weight, which may
        depend on position alone. Any other node gets the value itself.
        """

    def constant(self, number: float) -> Expr:
        """A number that no kernel has built in, so that another value compiles nothing anew."""

    def names_in(self, expression: Expression) -> set[str]:
        """All names that an expression uses, directly or through others."""

    # The mesh.

    @property
    def domain(self) -> Geometry: ...

    @property
    def normal(self) -> Expr:
        """It points out of the domain."""

    @property
    def mesh_velocity(self) -> Expr:
        """Zero unless the mesh moves. Rates are taken at its nodes, so winds are relative to it."""

    @property
    def dx(self) -> Integration:
        """Over the domain as it has moved, for integrands that are polynomials in the unknowns."""

    @property
    def lumped(self) -> Integration:
        """Over that domain by quadrature at the vertices, whose mass matrix is then diagonal."""

    def measure(self, on: On = None, degree: int | None = None) -> Integration:
        """Over boundaries or regions as they have moved, for integrands that hold an expression."""

    def moved(self, value: Expr) -> Expr:
        """A value on the mesh as it has moved, for use in an integral over the mesh at rest."""

    def is_flat(self, on: Sequence[str]) -> bool:
        """Whether some boundaries consist of planes, which no motion bends or turns."""

    def duct(self, on: Sequence[str]) -> Duct:
        """That behind some boundaries. It raises ValueError if they make no port."""

    def slab(self, placement: SlabPlace) -> Slab:
        """It raises ValueError, with a key and its problem, if there can be none."""

    # The same step, seen otherwise.

    def at_rest(self) -> Self:
        """With measures on the mesh at rest."""

    def in_fluid(self) -> Self:
        """With a domain and measures that leave out any solids, and the boundaries of those."""

    def at_end(self) -> Self:
        """With the new values as fields, and the time and the controls at the step's end."""

    def predicted(self) -> Self:
        """With the `earlier` values as the lagged ones."""

    def frozen(self, values: Mapping[str, Expr] | None = None) -> Self:
        """With the lagged values as fields too, except for some that take these values."""


def boundaries_of(features: Iterable["Feature"]) -> list[str]:
    """The names of the places on which some features act."""
    return [name for feature in features for name in feature.on]
