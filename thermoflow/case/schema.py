"""A whole case: its tables, and what follows from several of them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import model_validator

from thermoflow.case.sections.boundaries import Boundary
from thermoflow.case.sections.composed import with_feature_tables
from thermoflow.case.sections.data import Data
from thermoflow.case.sections.geometry import Mesh
from thermoflow.case.sections.goals import ControlSettings, Limit, Quantity, TermSettings
from thermoflow.case.sections.lattice import Lattice
from thermoflow.case.sections.measurements import MeasurementSettings, Truth
from thermoflow.case.sections.settings import (
    Checkpointing,
    ContinuationSettings,
    Optimizer,
    Output,
    Solver,
    Surrogate,
)
from thermoflow.case.sections.shape import SHAPE_TOLERANCE, ShapeSettings
from thermoflow.case.sections.time import Cycle, Time
from thermoflow.case.sections.tracking import Tracking
from thermoflow.case.sections.uncertainty import FIT_TOLERANCE, UncertaintySettings
from thermoflow.language.expression import Expression
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.feature import Balance, Feature
from thermoflow.physics.base.unknowns import Evolution, Unknown
from thermoflow.physics.conservation_law import ConservationLawKeys
from thermoflow.physics.fluid import FlowKeys
from thermoflow.physics.registry import FEATURES
from thermoflow.physics.scalar import ScalarKeys
from thermoflow.physics.terms.laws import Law

FORMAT_VERSION = 1


class Setting(Section):
    """The tables that come before the equations."""

    version: Literal[1] = 1
    """The version of the case file's format, so that later releases can read this file as it was
    meant.
    """
    title: str = ""
    """A line of text that heads the report."""
    parameters: dict[str, Formula] = {}
    """Names for expressions, as in `{ reynolds = 100, nu = "1 / reynolds" }`. Any other expression
    may use them, and they may use one another in any order.
    """
    mesh: Mesh
    time: Time
    cycle: Cycle | None = None
    data: dict[str, Data] = {}


if TYPE_CHECKING:

    class FeatureTables(Setting):
        """Those of the features' tables that other code may read."""

        flow: FlowKeys | None = None
        scalars: dict[str, ScalarKeys] = {}
        conservation_law: ConservationLawKeys | None = None
        blood: Section | None = None
        states: dict[str, Section] = {}
        averages: dict[str, Section] = {}

else:
    FeatureTables = with_feature_tables(Setting)


class ParsedCase(FeatureTables):
    """A whole case."""

    lattice: Lattice = Lattice()
    boundaries: dict[str, Boundary] = {}
    controls: dict[str, ControlSettings] = {}
    shape: ShapeSettings | None = None
    quantities: dict[str, Quantity] = {}
    totals: dict[str, Formula] = {}
    """Named numbers that each sum up the whole run, as in `{ stroke = "integral(flow_rate)" }`. In
    these expressions, `integral(q)` is `time.step` times the sum of a quantity q over steps 1 to N,
    and `largest(q)` is its maximum there. Totals are only output, and no part of the objective.
    """
    objective: dict[str, TermSettings] = {}
    constraints: dict[str, Limit] = {}
    tracking: Tracking | None = None
    measurements: dict[str, MeasurementSettings] = {}
    truth: Truth | None = None
    uncertainty: UncertaintySettings | None = None
    optimizer: Optimizer = Optimizer()
    continuation: ContinuationSettings = ContinuationSettings()
    surrogate: Surrogate | None = None
    checkpointing: Checkpointing = Checkpointing()
    solver: Solver = Solver()
    output: Output = Output()

    @model_validator(mode="after")
    def _with_default_tolerance(self) -> Self:
        if (self.uncertainty or self.shape) and "tolerance" not in self.optimizer.model_fields_set:
            tolerance = FIT_TOLERANCE if self.uncertainty else SHAPE_TOLERANCE
            vars(self)["optimizer"] = self.optimizer.model_copy(update={"tolerance": tolerance})
        return self

    @cached_property
    def features(self) -> Sequence[Feature]:
        """The physics that its tables switch on: by the order of FEATURES, then as written."""
        return [
            feature(self, path, keys)
            for feature in FEATURES
            for path, keys in self.tables_at(feature.table)
            if feature.is_in(keys)
        ]

    def features_during(self, phase: str | None) -> list[Feature]:
        """Those that act in a phase of the cycle, as they act then."""
        return [acting for feature in self.features if (acting := feature.during(phase))]

    def tables_at(self, table: str) -> Iterator[tuple[tuple[str, ...], Section]]:
        """The path and the keys of each table that fits a pattern such as `"scalars.NAME"`."""
        section, *names = table.split(".")
        content = getattr(self, section)
        if section == "boundaries":
            for name, boundary in self.boundaries.items():
                for field, condition in boundary.conditions.items():
                    yield (section, name, field), condition
        elif names:
            yield from (((section, name), keys) for name, keys in content.items())
        elif content is not None:
            yield (section,), content

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy finds its own features, since these read the tables of the case that made them."""
        copy = super().model_copy(update=update, deep=deep)
        vars(copy).pop("features", None)
        return copy

    @property
    def fields(self) -> list[str]:
        """The names of what is solved for, and takes initial and boundary conditions."""
        if self.law:
            return self.law.conserved
        if not self.flow:
            return list(self.scalars)
        flow = ["velocity", "pressure"] if self.has_pressure else ["velocity"]
        return [*flow, *self.scalars]

    @property
    def unknowns(self) -> dict[str, Unknown]:
        """All that the features declare, by name: the fields and the auxiliary ones."""
        return {u.name: u for feature in self.features for u in feature.unknowns()}

    @property
    def auxiliaries(self) -> dict[str, Unknown]:
        """The unknowns that are no fields, such as a wall's displacement."""
        others = (feature for feature in self.features if not isinstance(feature, Balance))
        return {unknown.name: unknown for feature in others for unknown in feature.unknowns()}

    @property
    def state_names(self) -> list[str]:
        """The unknowns that expressions may use."""
        return [*self.fields, *(name for name, u in self.auxiliaries.items() if u.public)]

    @property
    def evolutions(self) -> list[Evolution]:
        """Its ordinary differential equations."""
        return [law for feature in self.features if (law := feature.evolution)]

    @property
    def series(self) -> list[str]:
        """The numbers that a run records at each step: the quantities, and some unknowns."""
        return [*self.quantities, *(name for name, u in self.auxiliaries.items() if u.reported)]

    @property
    def curves(self) -> list[str]:
        """The numbers that can be measured as functions of time."""
        numbers = (name for name, u in self.auxiliaries.items() if u.is_number and u.public)
        return list(dict.fromkeys([*self.series, *numbers]))

    @property
    def measurable(self) -> list[str]:
        """What a table of measurements can name as its `field`."""
        return list(dict.fromkeys([*self.state_names, *self.curves]))

    def period_of(self, table: MeasurementSettings) -> float | None:
        """The time after which some measurements repeat, if they do."""
        return table.period or (self.cycle.period if self.cycle and self.repeats else None)

    @property
    def own_names(self) -> set[str]:
        """The names that it defines for its fields' expressions. They hide a feature's names."""
        tables = (self.parameters, self.scalars, self.controls, self.data, self.states)
        return {*self.signals, *self.averages}.union(*tables)

    def local_expressions(self) -> dict[str, Expression]:
        """By their keys, all expressions but the parameters and the functions of quantities."""
        entries = (entry for feature in self.features for entry in feature.entries())
        found = {e.key: e.expression for e in entries if not e.uses.scope.of_quantities}
        for table in ("quantities", "objective", "constraints", "controls"):
            for name, keys in getattr(self, table).items():
                for key, value in keys:
                    if isinstance(value, Expression) and (key != "value" or keys.at):
                        found[f"{table}.{name}.{key}"] = value
        return found

    @property
    def shown(self) -> list[str]:
        """The fields that a run writes, and that other cases can take as data."""
        return [*self.fields, *(self.law.derived if self.law else ())]

    @property
    def law(self) -> Law | None:
        keys = self.conservation_law
        return keys.law(self.mesh.dimension or 1) if keys else None

    @property
    def on_grid(self) -> bool:
        """Whether it is solved on a structured grid, and not by finite elements."""
        return self.time.scheme in ("lattice_boltzmann", "relaxation")

    @property
    def moves(self) -> bool:
        return any(feature.moves_mesh for feature in on_boundaries(self.features))

    @property
    def repeats(self) -> bool:
        """Whether the run is the last of several beats."""
        return bool(self.cycle and self.cycle.beats not in (None, 1))

    @property
    def renewed(self) -> list[str]:
        """The scalars that take their initial values again as each beat begins."""
        return [name for name, scalar in self.scalars.items() if scalar.renewed and self.repeats]

    @property
    def has_limiter(self) -> bool:
        return self.conservation_law is not None and self.conservation_law.order == 2

    @property
    def has_pressure(self) -> bool:
        return self.flow is not None and self.flow.model != "vector_diffusion"

    @property
    def maps(self) -> list[str]:
        """The names of the data that vary in space."""
        masks = [f"{name}_visible" for name, data in self.data.items() if data.images]
        spread = (n for n, d in self.data.items() if d.field or d.images or d.along or d.shapes)
        return [*spread, *masks]

    @property
    def signals(self) -> list[str]:
        """The names that stand for functions of time alone."""
        tables = [name for name in self.data if name not in self.maps]
        return [*tables, *(("cycle_time", *self.cycle.phases) if self.cycle else ())]

    @property
    def has_objective(self) -> bool:
        penalised = any(own.penalties or own.deviation for own in self.controls.values())
        return bool(self.objective or self.tracking or self.measurements or penalised)

    def penalties(self, controls: list[str] | None = None) -> dict[str, float]:
        """Those of some controls, or of all, by the names of their terms."""
        return {
            f"{name}_{kind}": penalty
            for name in controls or self.controls
            for kind, penalty in self.controls[name].penalties.items()
        }

    def boundaries_during(self, phase: str | None) -> dict[str, Boundary]:
        return {n: b for n, b in self.boundaries.items() if not b.during or phase in b.during}
