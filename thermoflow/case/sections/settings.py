"""The tables that say how a case is solved, and what is written."""

from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, field_validator

from thermoflow.language.section import Section
from thermoflow.language.values import (
    Bytes,
    Count,
    CountOrZero,
    Formula,
    Names,
    NonNegative,
    Number,
    Numbers,
    Positive,
    Tolerance,
)


class Weight(Section):
    """With this table, the run chooses a factor on the penalties."""

    rule: Literal["balance", "iterated_balance", "discrepancy"] = "balance"
    """Whose root it seeks."""
    controls: Names | None = None
    """Those whose penalties it multiplies; by default all."""
    start: Positive = 1000.0
    """The first weight, which the stages have too."""
    balance: Positive = 1.0
    """The ratio of misfit to size that is sought."""
    noise: Positive | None = None
    """For the discrepancy rule: the misfit that noise alone would give."""
    safety: Annotated[Positive, Field(ge=1)] = 1.0
    """A factor on the size of that noise."""


class ContinuationSettings(Section):
    """A series of solves, each of which starts from the one before."""

    stages: list[dict[str, Any]] = []
    """A list of changes to the case, such as `[{ mesh.cells = 8 }, { mesh.cells = 16 }]`. Each is
    optimised in turn, and then the case itself.
    """
    carry_prior: StrictBool = False
    """Each stage's result is the next one's `prior`."""
    carry_tolerance: StrictBool = False
    """`optimizer.tolerance` stays relative to the first stage's first gradient, so a good start
    saves iterations.
    """
    weight: Weight | None = None
    fit: str | None = None
    """A control that is one number between bounds, such as a viscosity. It is found by parabolas.
    """
    tolerance: Tolerance = 0.01
    """The relative change at which the weight and that number have settled."""
    max_solves: Count = 50
    """In their search, or in that of the constraints' multipliers."""


class Surrogate(Section):
    """`optimize` takes its gradients from a coarse variant of the case.

    Each run of the case itself corrects the variant's objective and constraints.
    """

    changes: dict[str, Any]
    """The keys in which the variant differs, as in `{ mesh.spacing = 0.1, time.step = 0.02 }`."""
    radius: Positive = 1.0
    """How far any value of a control may move at first, as a multiple of its `scale`. It grows and
    shrinks as the variant's predictions come true or fail.
    """
    max_corrections: CountOrZero = 10
    """The runs of the case itself, besides that of the first control."""
    tolerance: Tolerance = 0.001
    """It stops once the variant expects to gain less than this share of the objective."""


class Optimizer(Section):
    """It stops at the first of its criteria that is met."""

    method: Literal["lbfgs", "newton_cg", "nonlinear_cg", "steepest_descent"] = "lbfgs"
    """All take bounds."""
    tolerance: NonNegative = 1e-3
    """The factor by which the gradient's norm is to fall. With `[uncertainty]` the default is
    1e-6, since a looser fit can miss the optimum by more than its error bars. With `[shape]` it is
    0.005.
    """
    absolute_tolerance: NonNegative = 0.0
    """A norm below which it is to fall."""
    step_tolerance: NonNegative = 0.0
    """Two steps in a row change the control by less than this, as a root mean square."""
    objective_target: Number | None = None
    """The objective is below this."""
    max_iterations: CountOrZero = 100
    """In each solve. 0 evaluates the objective and the gradient once."""
    pairs: Count = 20
    """The memory of L-BFGS."""
    smoothing: NonNegative = 0.0
    """A length over which first-order methods spread the gradient: they search in the H1 metric. It
    changes the way, and adds no term.
    """
    step_rule: Literal["line_search", "gauss_newton"] = "line_search"
    """Not for Newton-CG."""
    hessian: Literal["exact", "gauss_newton"] = "exact"
    """For Newton-CG."""
    max_cg_iterations: Count = 30
    """In each Newton step."""
    options: dict[str, StrictBool | int | float | str] = {}
    """TAO's own options, such as `{ tao_monitor = true, tao_ls_type = "armijo" }`. They replace the
    method's key by key. One that TAO never reads gets a warning.
    """

    @field_validator("options")
    @classmethod
    def _as_petsc_reads_them(cls, options: dict[str, Any]) -> dict[str, Any]:
        return {name.lstrip("-").lower(): value for name, value in options.items()}


class Checkpointing(Section):
    """Which states are stored for the adjoint."""

    schedule: Literal["auto", "all", "revolve", "mixed", "disk"] = "auto"
    """Each gives the same derivatives."""
    snapshots: Count | None = None
    """States in memory. By default as many as the budget allows."""
    disk_snapshots: Count | None = None
    """States on disk. By default all the rest."""
    memory: Bytes | None = None
    """The budget for stored states over all ranks, such as `"8 GB"`. By default what is free."""
    directory: str | None = None
    """Where states on disk go, by default the run's folder. A node's own disk is best."""


class Solver(Section):
    """For finite elements."""

    preset: Literal["auto", "direct", "blocks", "fieldsplit"] = "auto"
    """`"direct"` factors the equations. The other two iterate: `"fieldsplit"` under PETSc's field
    split, and `"blocks"` under a faster preconditioner of our own. `"auto"` is `"direct"` on small
    meshes, and `"blocks"` on large ones.
    """
    tolerance: Tolerance = 1e-10
    """Relative, for linear and nonlinear solves."""
    quadrature_degree: Annotated[Count, Field(le=20)] = 6
    """For integrals that hold an expression of yours."""
    options: dict[str, Any] = {}
    """PETSc options, merged into the preset key by key. Each applies to every stage, unless it is
    in a table named for one: a scalar's name, `mesh`, `coupled` (also in a steady case),
    `momentum`, the splitting scheme's `projection`, or the projection scheme's `pressure` and
    `correction`. One that PETSc never reads gets a warning.
    """


class PlotSettings(Section):
    """A plot in the report, whose title is the table's name. Its expressions use quantities."""

    y: dict[str, Formula]
    """Each entry is a curve, as in `{ aorta = "aortic_pressure / 133.322" }`."""
    x: Formula | None = None
    """By default the time. Another quantity makes a loop."""
    x_label: str = ""
    """By default "time", if that is shown."""
    y_label: str = ""
    """Such as "pressure (mmHg)"."""


class Output(Section):
    """What a run writes besides its summary and results.nc."""

    fields: StrictBool = True
    """Write fields for ParaView."""
    format: Literal["pvd", "vtkhdf"] = "pvd"
    """The format of the fields. `pvd` takes a file for each rank and frame. `vtkhdf` takes one for
    each frame, which all ranks write at once.
    """
    report: StrictBool = True
    """Write `report.html`. After an optimisation, its comparison costs one forward run."""
    every: Count | None = None
    """Steps between the fields that are written. By default there are up to 50 frames."""
    times: Annotated[Numbers, Field(max_length=6)] | None = None
    """Up to six times for the report's pictures. By default four, the end among them."""
    slices: dict[Literal["x", "y", "z"], Number] = {}
    """The planes in which the report shows a 3D mesh, as in `{ z = 0.2 }`. By default the widest
    cuts.
    """
    film: Annotated[CountOrZero, Field(le=100)] = 0
    """The number of frames of a film in the report. In 3D it shows the planes in `slices`."""
    plots: dict[str, PlotSettings] = {}
    checkpoint_seconds: NonNegative = 300.0
    """Between the checkpoints of `simulate`, and within the runs that correct a surrogate."""
