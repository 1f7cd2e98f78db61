"""A feature: a piece of physics with its keys, checks, unknowns, terms and traits.

Every method and trait has a default that adds nothing, so a feature states only what it has.
Schemes, solvers and output ask for these, and name no feature.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from inspect import get_annotations
from typing import Any, ClassVar, Protocol, Self

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.language.expression import Expression
from thermoflow.language.scopes import Occurrence, Uses
from thermoflow.language.section import Section
from thermoflow.physics.base.algebra import Expr, Form
from thermoflow.physics.base.step import Step
from thermoflow.physics.base.unknowns import Evolution, FluxShift, Round, Unknown, Update

Residuals = Mapping[str, Callable[[Step], list[Form]]]


class CaseTables(Protocol):
    """The rest of the case, as a feature may read it."""

    parameters: dict[str, Expression]
    mesh: Any
    time: Any
    cycle: Any
    data: Any
    flow: Any
    scalars: Any
    blood: Any
    states: Any
    averages: Any
    boundaries: Any
    controls: Any
    quantities: Any

    @property
    def fields(self) -> list[str]: ...

    @property
    def has_pressure(self) -> bool: ...

    @property
    def maps(self) -> list[str]: ...

    @property
    def signals(self) -> list[str]: ...

    @property
    def repeats(self) -> bool: ...

    @property
    def on_grid(self) -> bool: ...

    @property
    def own_names(self) -> set[str]: ...

    def local_expressions(self) -> dict[str, Expression]: ...

    @property
    def features(self) -> Sequence["Feature"]: ...


class Need(Enum):
    """What a feature can ask of a scheme."""

    WEAK_FORM = auto()
    """Finite elements, and no grid."""
    COUPLING = auto()
    """One solve for the velocity and the pressure."""
    STABLE_PRESSURE = auto()
    """A pressure that needs no richer elements for the velocity."""
    HISTORY = auto()
    """Steps in time, under any scheme."""
    BACKWARD_DIFFERENCES = auto()
    """Such steps, in which numbers can be solved for with the fields."""
    OWN_UNKNOWNS = auto()
    """A flow beside which it can have unknowns, with backward differences as their rates."""
    TIME = auto()
    """Such a flow in time, solved together with those unknowns."""


@dataclass(frozen=True)
class Component:
    """The velocity or one of its components, with its test function and its rate."""

    value: Expr
    test: Expr
    rate: Expr | None


@dataclass(frozen=True)
class Implied:
    """Entries that a feature adds to other tables of its case, as if they had been written."""

    parameters: Mapping[str, Expression] = field(default_factory=dict)
    scalars: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    states: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    boundaries: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Each is named after the key that gives its `on`, to which any error in that is put down."""


class Feature:
    """One is made for each table of a case that switches it on."""

    table: ClassVar[str]
    """Where its keys go, such as `"flow"` or `"scalars.NAME"`. Features can share a table."""
    switch: ClassVar[str | None] = None
    """The key that switches it on. Without one, the table does."""
    keys: Any
    """A subclass annotates this with the Section that declares its keys."""

    # How errors put it when one of its keys stands without its switch, or on a grid.
    relation: ClassVar[str] = "it goes with"
    cure_on_grids: ClassVar[str] = "remove it, or use finite elements"
    cures: ClassVar[Mapping[str, str]] = {}
    """What to tell a user who writes one of its names in a case that lacks it."""

    def __init__(self, case: CaseTables, path: tuple[str, ...], keys: Section) -> None:
        self.case, self.path, self.keys = case, path, keys
        self.key = ".".join(path)
        """That of its table, with which its messages begin."""

    @classmethod
    def declared_keys(cls) -> type[Section]:
        declared = (get_annotations(owner).get("keys") for owner in cls.__mro__)
        return next(filter(None, declared))

    @classmethod
    def is_in(cls, keys: Section) -> bool:
        """Whether a table switches it on."""
        return cls.switch is None or bool(getattr(keys, cls.switch))

    # Its part in the case.

    @property
    def on(self) -> Sequence[str]:
        """The boundaries or regions on which it acts, from its key `on`; by default none."""
        return getattr(self.keys, "on", None) or ()

    def entries(self) -> Iterator[Occurrence]:
        """Its expressions, each with the `Uses` in the annotation of its key."""
        for name, declared in self.declared_keys().model_fields.items():
            value = getattr(self.keys, name)
            for uses in (note for note in declared.metadata if isinstance(note, Uses)):
                if isinstance(value, dict):
                    for part, expression in value.items():
                        yield Occurrence(
                            f"{self.key}.{name}.{part}", expression, uses, tuple(self.on)
                        )
                elif value:
                    yield Occurrence(f"{self.key}.{name}", value, uses, tuple(self.on))

    def problems(self) -> Iterator[str]:
        """Its mistakes, each as "key: problem; cure". Names and shapes are checked unaided."""
        yield from ()

    def needs(self) -> Iterator[tuple[str, Need]]:
        """What it asks of the scheme, each with the key that asks."""
        yield self.key, Need.WEAK_FORM

    def definitions(self) -> Mapping[str, Expression]:
        """The names that it adds to expressions, unless the case has its own use for them."""
        return {}

    def implied(self) -> Implied:
        return Implied()

    def on_surface(self, integrand: Expression, on: Sequence[str]) -> Expression:
        """An integrand of the case, with the meanings that its names have in those places."""
        return integrand

    def during(self, phase: str | None) -> Self | None:
        """The feature as it acts in a phase of the cycle, if it acts then."""
        return self

    # Its part in a step.

    def unknowns(self) -> Sequence[Unknown]:
        return ()

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        """Its unknowns at t = 0. Those that it leaves out are zero."""
        return {}

    def residuals(self) -> Residuals:
        """For each equation that it adds to, by the name of the unknown, what gives its terms.

        The terms of all features sum to zero, with the derivative in time counted positive.
        """
        return {}

    def componentwise(self, step: Step, velocity: Component) -> list[Form]:
        """Its terms of momentum that treat each component alike, and so can share one matrix."""
        return []

    def mixing(self, step: Step, field: str) -> Expr | None:
        """What it adds to the viscosity, if the field is the velocity, or else to a diffusivity."""
        return None

    def drag(self, step: Step, before: bool = False) -> Expr | None:
        """sigma, if it holds the fluid back with the force sigma (u - u_mesh) on each volume.

        With `before`, it is the one that the step before has had.
        """
        return None

    @property
    def evolution(self) -> Evolution | None:
        """The ordinary differential equation of one of its numbers, if it has one."""
        return None

    def updates(self, step: Step) -> Sequence[Update]:
        """Those of its unknowns that follow from the flow without a solve."""
        return ()

    def closing(self, step: Step) -> Sequence[Round]:
        """What follows once all equations are solved. Each round may use the ones before."""
        return ()

    def flux_shifts(self) -> Sequence[FluxShift]:
        """Its numbers that follow from the residuals of the equations, once the step is closed."""
        return ()

    def accumulations(self, step: Step) -> Sequence[Update]:
        """What it sums up over time, from the values with which the step ends."""
        return ()

    def take_over(self, step: Step, carried: dict[str, Expr], before: Self | None) -> list[str]:
        """Amend the values `carried` over from another run, in which it was `before`.

        It returns any reasons why the run will not go on smoothly.
        """
        return []

    # Its part in the output.

    def outputs(self) -> Mapping[str, Expression]:
        """Further fields for ParaView. They hold no derivatives."""
        return {}

    @property
    def wall_maps(self) -> Sequence[str]:
        """Those of its outputs that the report draws on the walls."""
        return ()

    def doubts(self, series: Mapping[str, Array]) -> Iterator[Doubt]:
        """Its warnings about a run, from the recorded numbers. Those of steps not taken are NaN."""
        yield from ()

    # Its traits.

    @property
    def stiff(self) -> bool:
        """Whether it holds so large a penalty that round-off costs its stage some digits."""
        return False

    @property
    def clamps(self) -> bool:
        """Whether its terms of momentum hold the velocity on its boundaries, as a penalty does."""
        return False

    @property
    def keeps_maximum(self) -> bool:
        """Whether the check of a scalar's bounds takes account of its terms."""
        return False

    @property
    def confined(self) -> Sequence[str]:
        """The scalars that the new velocity must carry, so that none passes a shut valve."""
        return ()

    @property
    def solids(self) -> Sequence[str]:
        """The regions that it takes away from the flow."""
        return ()

    @property
    def state(self) -> str | None:
        """If it remembers something of its own from step to step, its name in a sentence."""
        return None


def solid_regions(case: CaseTables) -> list[str]:
    """The names of the regions in which a case's flow is not solved."""
    return [name for feature in case.features for name in feature.solids]


@dataclass(frozen=True)
class Trace:
    """A function on the boundary, and the flux of it that a natural condition would set to zero."""

    value: Expr
    flux: Expr


@dataclass(frozen=True)
class Crossing:
    """How a field crosses the boundary: what a condition on it needs to know of its equation."""

    field: Trace
    test: Trace
    wind: Expr
    """The velocity past the mesh, times the density."""
    is_carried: bool
    """Whether that wind carries the field."""
    diffusivity: Expr
    density: Expr


class Balance(Feature):
    """A feature that owns a field, on which `[boundaries]` can put conditions."""

    @property
    def field(self) -> str:
        raise NotImplementedError

    def crossing(self, step: Step, equation: str) -> Crossing:
        """The field's traces, and those of the test function of one of this feature's equations."""
        raise NotImplementedError
