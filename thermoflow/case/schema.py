"""Every key of a case file, with its type and default. docs/case-file.md explains them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StrictBool

from thermoflow.case.expression import parse
from thermoflow.case.laws import Law, named_law
from thermoflow.case.values import (
    EVERY_END,
    Axes,
    Beats,
    Bound,
    Bytes,
    Column,
    Count,
    CountOrZero,
    Counts,
    Ends,
    Files,
    Formula,
    Lengths,
    Names,
    NonNegative,
    Number,
    Numbers,
    Point,
    Position,
    Positive,
    PowerLaw,
    Share,
    TimeBasis,
    Tolerance,
    When,
    WhenOrTotal,
)

FORMAT_VERSION = 1
MOST_BEATS = 1000
ZERO = parse(0)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class Part(Section):
    box: tuple[Point, Point] | None = None
    polygon: Annotated[list[Point], Field(min_length=3)] | None = None
    cylinder: tuple[Point, Point] | None = None
    ball: Point | None = None
    radius: Lengths | None = None
    remove: StrictBool = False

    @property
    def kinds(self) -> list[str]:
        return [kind for kind in ("box", "polygon", "cylinder", "ball") if getattr(self, kind)]

    @property
    def points(self) -> list[list[float]]:
        return [self.ball] if self.ball else [*(self.box or self.polygon or self.cylinder or ())]


class Mesh(Section):
    shape: Literal["interval", "rectangle", "box", "blocks", "parts"] | None = None
    size: Lengths | None = None
    origin: Position | None = None
    blocks: Annotated[list[tuple[Point, Point]], Field(min_length=1)] | None = None
    parts: dict[str, Part] = {}
    cells: Counts | None = None
    spacing: Positive | None = None
    diagonal: Literal["left", "right", "mirrored", "none"] | None = None
    grading: Annotated[Positive, Field(ge=1)] | None = None
    file: str | None = None
    scale: Positive = 1.0
    axisymmetric: StrictBool = False
    boundaries: dict[str, Formula] = {}
    regions: dict[str, Formula] = {}
    displacement: Formula | None = None
    mask: Formula | None = None
    periodic: Axes = []

    @property
    def formulas(self) -> dict[str, Formula]:
        """The expressions of position, by their keys."""
        return {
            **{f"boundaries.{name}": each for name, each in self.boundaries.items()},
            **{f"regions.{name}": each for name, each in self.regions.items()},
            **({"displacement": self.displacement} if self.displacement else {}),
            **({"mask": self.mask} if self.mask else {}),
        }

    @property
    def periodic_axes(self) -> list[int]:
        return sorted(map("xyz".index, self.periodic))

    @property
    def dimension(self) -> int | None:
        """That of a built-in shape; a file's is not known until it is read."""
        if self.shape == "blocks":
            return len(self.blocks[0][0]) if self.blocks else None
        if self.shape == "parts":
            return next((len(point) for part in self.parts.values() for point in part.points), None)
        return {"interval": 1, "rectangle": 2, "box": 3, None: None}[self.shape]


class Time(Section):
    end: Positive | None = None
    step: Positive | None = None
    scheme: Literal["splitting", "coupled", "steady", "lattice_boltzmann", "relaxation"] = (
        "splitting"
    )
    order: Annotated[Count, Field(le=2)] = 1
    convection: Literal["implicit", "linearly_implicit"] = "implicit"
    rule: Literal["bdf", "crank_nicolson"] = "bdf"
    damped_steps: CountOrZero = 0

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

    def at(self, step: int) -> float:
        return 0.0 if self.steady else step * self.weight


class Cycle(Section):
    period: Positive
    phases: dict[str, Positive] = {}
    beats: Beats | None = None
    tolerance: Tolerance = 0.01
    max_beats: Annotated[Count, Field(ge=2, le=MOST_BEATS)] = 20


class Data(Section):
    file: str | None = None
    column: Column | None = None
    time_column: Column | None = None
    along: Literal["x", "y", "z"] | None = None
    position_column: Column | None = None
    scale: Number = 1.0
    time_scale: Positive = 1.0
    period: Positive | None = None
    field: str | None = None
    case: str | None = None
    changes: dict[str, Any] = {}
    start: NonNegative = 0.0
    at: NonNegative | None = None
    images: Files | None = None
    mask: Files | None = None
    variable: str | None = None
    channel: Literal["grey", "red", "green", "blue"] = "grey"
    pixel_size: Annotated[Lengths, Field(min_length=1, max_length=2)] | None = None
    origin: Annotated[Point, Field(max_length=2)] | None = None
    interval: Positive | None = None
    times: Numbers | None = None
    blur: NonNegative = 0.0


class Flow(Section):
    viscosity: Formula
    density: Positive = 1.0
    force: Formula | None = None
    initial: Formula | None = None
    elements: Literal["taylor_hood", "p1_iso_p2", "equal_order"] = "taylor_hood"
    model: Literal["navier_stokes", "stokes", "vector_diffusion"] = "navier_stokes"
    stress: Literal["laplacian", "symmetric"] = "laplacian"
    backflow: Share = 0.0
    stabilisation: Literal["none", "lps", "supg"] = "none"


class Scalar(Section):
    diffusivity: Formula
    source: Formula | None = None
    initial: Formula = ZERO
    stabilisation: Literal["none", "supg"] = "none"
    velocity: Formula | None = None
    degree: Annotated[Count, Field(le=2)] | None = None
    attraction: dict[str, Formula] = {}
    convective_flux: Formula | None = None
    signed: StrictBool = False
    renewed: StrictBool = False


class Blood(Section):
    carreau_yasuda: Annotated[Lengths, Field(min_length=5, max_length=5)] = [
        *(0.056, 0.00345, 1.902, 1.25, 0.22)
    ]
    casson: Annotated[Lengths, Field(min_length=2, max_length=2)] = [0.0035, 0.005]
    haemolysis: PowerLaw = "giersiepen"
    low_shear_rate: Positive = 500.0
    track: list[Literal["damage", "age", "dye"]] = []
    inlets: Names | None = None
    diffusivity: Formula = ZERO
    degree: Annotated[Count, Field(le=2)] = 1


class Lattice(Section):
    walls: Literal["specular", "bounce_back"] = "specular"
    collision: Literal["moments", "projected"] | None = None
    rates: Numbers = [1.0]
    second_moment: Annotated[Positive, Field(le=2)] = 1.0
    floor: NonNegative = 1e-4


class ConservationLaw(Section):
    equations: Literal["euler", "shallow_water", "burgers", "advection"] | None = None
    gamma: Formula = parse(1.4)
    gravity: Formula = parse(9.81)
    velocity: Formula | None = None
    flux: dict[str, Formula] = {}
    positive: Names = []
    normal_components: Names = []
    initial: dict[str, Formula] = {}
    ends: Ends = {}
    relaxation: Literal["jin_xin", "two_velocities", "three_velocities"] = "jin_xin"
    order: Annotated[Count, Field(le=2)] = 2
    limiter: Literal["minmod", "van_leer"] = "minmod"
    epsilon: NonNegative = 1e-8
    speeds: Annotated[Lengths, Field(min_length=1)] | None = None
    courant: Annotated[Positive, Field(le=1)] | None = None
    moving_share: Annotated[Positive, Field(le=0.5)] = 1 / 3
    resting_flux: Number = 0.0
    slope_correction: StrictBool = False

    @property
    def share(self) -> float:
        """Of the state, in each of two populations that move at a speed over twice this."""
        return self.moving_share if self.relaxation == "three_velocities" else 0.5

    def end(self, side: str) -> str:
        return self.ends.get(side) or self.ends.get(EVERY_END) or "outflow"


class Condition(Section):
    value: Formula | None = None
    flux: Formula | None = None
    traction: Formula | None = None
    flow_rate: Formula | None = None
    profile: Literal["developed", "womersley", "flat"] = "developed"
    period: Positive | None = None
    robin: Formula | None = None
    nitsche: Formula | None = None
    inflow_only: StrictBool = False
    rounding: NonNegative = 0.0
    displacement: Formula | None = None
    tension: Formula | None = None
    surface_density: Formula | None = None
    resistance: Formula | None = None
    compliance: Formula | None = None
    distal_resistance: Formula | None = None
    pressure: Formula | None = None
    initial_pressure: Formula | None = None

    @property
    def given(self) -> dict[str, Formula]:
        """What kind of condition it is. A wall that only moves takes the fluid with it."""
        kinds = ("value", "flux", "traction", "flow_rate", "tension", "resistance")
        found = {kind: getattr(self, kind) for kind in kinds if getattr(self, kind)}
        return found or ({"displacement": self.displacement} if self.displacement else {})


def _bare_value(given: object) -> object:
    return given if isinstance(given, dict) else {"value": given}


class Boundary(Section):
    """Besides `on` and `during`, each key is the name of a field."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Condition, BeforeValidator(_bare_value)]]

    on: Names
    during: Names | None = None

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
    zero_on: Names | None = None
    divergence_free: StrictBool = False
    penalty: NonNegative = 0.0
    gradient_penalty: NonNegative = 0.0
    rate_penalty: NonNegative = 0.0
    fractional_penalty: NonNegative = 0.0
    prior: Formula | None = None

    @property
    def penalties(self) -> dict[str, float]:
        kinds = ("penalty", "gradient_penalty", "rate_penalty", "fractional_penalty")
        return {kind: getattr(self, kind) for kind in kinds if getattr(self, kind)}


class Measured(Section):
    integrand: Formula | None = None
    on: Names | None = None
    value: Formula | None = None
    at: Position | None = None


class Quantity(Measured):
    compare: str | None = None


class Term(Measured):
    when: When = "steps"


class Limit(Measured):
    when: WhenOrTotal = "steps"
    equals: Bound | None = None
    lower: Bound | None = None
    upper: Bound | None = None
    tolerance: Positive | None = None


class Tracking(Section):
    frames: str
    control: str
    smoothing: Positive | None = None
    smoothness: Positive = 1.0
    lighting: Annotated[CountOrZero, Field(le=16)] = 6
    between: Annotated[CountOrZero, Field(le=100)] = 1


class Weight(Section):
    rule: Literal["balance", "iterated_balance", "discrepancy"] = "balance"
    controls: Names | None = None
    start: Positive = 1000.0
    balance: Positive = 1.0
    noise: Positive | None = None
    safety: Annotated[Positive, Field(ge=1)] = 1.0


class Continuation(Section):
    stages: list[dict[str, Any]] = []
    carry_prior: StrictBool = False
    weight: Weight | None = None
    fit: str | None = None
    tolerance: Tolerance = 0.01
    max_solves: Count = 50


class Optimizer(Section):
    method: Literal["lbfgs", "newton_cg", "nonlinear_cg", "steepest_descent"] = "lbfgs"
    tolerance: NonNegative = 1e-3
    absolute_tolerance: NonNegative = 0.0
    step_tolerance: NonNegative = 0.0
    objective_target: Number | None = None
    max_iterations: CountOrZero = 100
    pairs: Count = 20
    smoothing: NonNegative = 0.0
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
    times: Annotated[Numbers, Field(max_length=6)] | None = None
    slices: dict[Literal["x", "y", "z"], Number] = {}
    checkpoint_seconds: NonNegative = 300.0


class Case(Section):
    version: Literal[1] = 1
    title: str = ""
    parameters: dict[str, Formula] = {}
    mesh: Mesh
    time: Time
    cycle: Cycle | None = None
    data: dict[str, Data] = {}
    flow: Flow | None = None
    scalars: dict[str, Scalar] = {}
    blood: Blood | None = None
    lattice: Lattice = Lattice()
    conservation_law: ConservationLaw | None = None
    boundaries: dict[str, Boundary] = {}
    controls: dict[str, Control] = {}
    quantities: dict[str, Quantity] = {}
    totals: dict[str, Formula] = {}
    objective: dict[str, Term] = {}
    constraints: dict[str, Limit] = {}
    tracking: Tracking | None = None
    optimizer: Optimizer = Optimizer()
    continuation: Continuation = Continuation()
    checkpointing: Checkpointing = Checkpointing()
    solver: Solver = Solver()
    output: Output = Output()

    @property
    def fields(self) -> list[str]:
        if self.law:
            return self.law.conserved
        return [*["velocity"] * bool(self.flow), *["pressure"] * self.has_pressure, *self.scalars]

    @property
    def shown(self) -> list[str]:
        """The fields that a run writes, and that other cases can take as data."""
        return [*self.fields, *(self.law.derived if self.law else ())]

    @property
    def law(self) -> Law | None:
        if not (given := self.conservation_law):
            return None
        if not given.equations:
            return Law(
                given.flux, positive=given.positive, normal_components=given.normal_components
            )
        coefficient = {"euler": given.gamma, "shallow_water": given.gravity}.get(given.equations)
        coefficient = coefficient or given.velocity or ZERO
        return named_law(given.equations, self.mesh.dimension or 1, coefficient)

    @property
    def on_grid(self) -> bool:
        """Whether it is solved on a structured grid, and not by finite elements."""
        return self.time.scheme in ("lattice_boltzmann", "relaxation")

    @property
    def moves(self) -> bool:
        return bool(self.velocity_tables("displacement") or self.velocity_tables("tension"))

    @property
    def repeats(self) -> bool:
        """Whether the run is the last of several beats."""
        return bool(self.cycle and self.cycle.beats)

    @property
    def companions(self) -> list[str]:
        """The unknowns that moving walls and outlets bring with them."""
        return [
            *["displacement", "mesh_velocity"] * self.moves,
            *["deflection"] * bool(self.velocity_tables("tension")),
            *(f"{name}_pressure" for name in self.velocity_tables("resistance")),
        ]

    @property
    def has_limiter(self) -> bool:
        return self.conservation_law is not None and self.conservation_law.order == 2

    @property
    def has_pressure(self) -> bool:
        return self.flow is not None and self.flow.model != "vector_diffusion"

    @property
    def maps(self) -> list[str]:
        """The names of the data that vary in space."""
        masks = [f"{name}_visible" for name, each in self.data.items() if each.images]
        spread = (n for n, each in self.data.items() if each.field or each.images or each.along)
        return [*spread, *masks]

    @property
    def signals(self) -> list[str]:
        """The names that stand for functions of time alone."""
        tables = [name for name in self.data if name not in self.maps]
        return [*tables, *(("cycle_time", *self.cycle.phases) if self.cycle else ())]

    @property
    def has_objective(self) -> bool:
        penalised = any(each.penalties for each in self.controls.values())
        return bool(self.objective or self.tracking or penalised)

    def velocity_tables(self, key: str) -> dict[str, Boundary]:
        """The tables of [boundaries] whose condition on the velocity has this key."""
        tables = self.boundaries.items()
        return {n: b for n, b in tables if getattr(b.conditions.get("velocity"), key, None)}

    def penalties(self, controls: list[str] | None = None) -> dict[str, float]:
        """Those of some controls, or of all, by the names of their terms."""
        return {
            f"{name}_{kind}": penalty
            for name in controls or self.controls
            for kind, penalty in self.controls[name].penalties.items()
        }

    def boundaries_during(self, phase: str | None) -> dict[str, Boundary]:
        return {n: b for n, b in self.boundaries.items() if not b.during or phase in b.during}
