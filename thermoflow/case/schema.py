"""Every key of a case file, with its type and default. docs/case-file.md explains them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool

from thermoflow.case.expression import parse
from thermoflow.case.values import (
    Bytes,
    Count,
    CountOrZero,
    Counts,
    Formula,
    Lengths,
    Names,
    NonNegative,
    Point,
    Positive,
    TimeBasis,
    Tolerance,
    When,
)

FORMAT_VERSION = 1
ZERO = parse(0)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Mesh(Section):
    shape: Literal["rectangle", "box", "blocks"] | None = None
    size: Lengths | None = None
    origin: Point | None = None
    blocks: Annotated[list[tuple[Point, Point]], Field(min_length=1)] | None = None
    cells: Counts | None = None
    spacing: Positive | None = None
    diagonal: Literal["left", "right", "mirrored"] | None = None
    grading: Annotated[Positive, Field(ge=1)] | None = None
    file: str | None = None
    boundaries: dict[str, Formula] = {}

    @property
    def dimension(self) -> int | None:
        """That of a built-in shape; a file's is not known until it is read."""
        if self.shape == "blocks":
            return len(self.blocks[0][0]) if self.blocks else None
        return {"rectangle": 2, "box": 3, None: None}[self.shape]


class Time(Section):
    end: Positive | None = None
    step: Positive | None = None
    scheme: Literal["splitting", "coupled", "steady"] = "splitting"
    order: Annotated[Count, Field(le=2)] = 1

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
        return 1.0 if self.steady or not self.step else self.step

    def at(self, step: int) -> float:
        return 0.0 if self.steady else step * self.weight


class Flow(Section):
    viscosity: Formula
    force: Formula | None = None
    initial: Formula | None = None
    elements: Literal["taylor_hood", "p1_iso_p2"] = "taylor_hood"


class Scalar(Section):
    diffusivity: Formula
    source: Formula | None = None
    initial: Formula = ZERO


class Condition(Section):
    value: Formula | None = None
    flux: Formula | None = None
    traction: Formula | None = None

    @property
    def given(self) -> dict[str, Formula]:
        return {kind: formula for kind, formula in self if formula is not None}


def _bare_value(given: object) -> object:
    return given if isinstance(given, dict) else {"value": given}


class Boundary(Section):
    """Besides `on`, each key is the name of a field."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Condition, BeforeValidator(_bare_value)]]

    on: Names

    @property
    def conditions(self) -> dict[str, Condition]:
        return self.__pydantic_extra__


class Control(Section):
    on: Names | None = None
    time: TimeBasis = "steps"
    element: Literal["quadratic", "linear"] | None = None
    initial: Formula = ZERO
    lower: Formula | None = None
    upper: Formula | None = None
    penalty: NonNegative = 0.0


class Quantity(Section):
    integrand: Formula | None = None
    on: Names | None = None
    value: Formula | None = None
    at: Point | None = None


class Term(Quantity):
    when: When = "steps"


class Optimizer(Section):
    method: Literal["lbfgs", "newton_cg", "nonlinear_cg", "steepest_descent"] = "lbfgs"
    tolerance: NonNegative = 1e-3
    absolute_tolerance: NonNegative = 0.0
    max_iterations: CountOrZero = 100
    pairs: Count = 20
    step_rule: Literal["line_search", "gauss_newton"] = "line_search"
    hessian: Literal["exact", "gauss_newton"] = "exact"
    max_cg_iterations: Count = 30


class Checkpointing(Section):
    schedule: Literal["auto", "all", "revolve", "mixed", "disk"] = "auto"
    snapshots: Count | None = None
    disk_snapshots: Count | None = None
    memory: Bytes | None = None
    directory: str | None = None


class Solver(Section):
    preset: Literal["auto", "direct", "fieldsplit"] = "auto"
    tolerance: Tolerance = 1e-10
    quadrature_degree: Annotated[Count, Field(le=20)] = 6
    options: dict[str, Any] = {}


class Output(Section):
    fields: StrictBool = True
    report: StrictBool = True
    every: Count | None = None
    checkpoint_seconds: NonNegative = 300.0


class Case(Section):
    version: Literal[1] = 1
    title: str = ""
    parameters: dict[str, Formula] = {}
    mesh: Mesh
    time: Time
    flow: Flow | None = None
    scalars: dict[str, Scalar] = {}
    boundaries: dict[str, Boundary] = {}
    controls: dict[str, Control] = {}
    quantities: dict[str, Quantity] = {}
    objective: dict[str, Term] = {}
    optimizer: Optimizer = Optimizer()
    checkpointing: Checkpointing = Checkpointing()
    solver: Solver = Solver()
    output: Output = Output()

    @property
    def fields(self) -> list[str]:
        return [*(("velocity", "pressure") if self.flow else ()), *self.scalars]
