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
    """With this table, `optimize` chooses the weight: one factor that multiplies the penalties. It
    optimises the case for one weight after another, until a rule is met. The *misfit* is the sum of
    the other terms of the objective, and the *size* is the sum of the penalties at a weight of 1.
    """

    rule: Literal["balance", "iterated_balance", "discrepancy"] = "balance"
    """The rule by which the weight on the penalties is chosen. `"balance"` seeks the weight at
    which the misfit is `balance` times the size. `"iterated_balance"` repeats that with the weight
    last found as the new `balance`, until it changes by 10 % or less. `"discrepancy"` seeks the
    weight at which the misfit equals that of the noise.
    """
    controls: Names | None = None
    """The names of the controls whose penalties the weight multiplies. By default it multiplies
    those of all controls.
    """
    start: Positive = 1000.0
    """The first weight that is tried, a pure number. The stages of the continuation use it too."""
    balance: Positive = 1.0
    """The ratio of the misfit to the size that the two balance rules seek, a pure number."""
    noise: Positive | None = None
    """The misfit that the noise in the data would give by itself, in the objective's unit. The
    discrepancy rule needs it. For N values in `[measurements]` it is N / 2.
    """
    safety: Annotated[Positive, Field(ge=1)] = 1.0
    """A factor of 1 or more on the noise's amplitude. The discrepancy rule seeks a misfit of
    `safety` squared times `noise`, so a larger factor gives a smoother control.
    """


class ContinuationSettings(Section):
    """A continuation is a series of searches for the optimum, each of which starts from the result
    of the one before. It can go from coarse meshes to fine ones, choose the weight of the
    penalties, or fit one number.
    """

    stages: list[dict[str, Any]] = []
    """The variants of the case that are optimised in turn before the case itself. Each lists the
    keys in which it differs, as in `[{ mesh.cells = 8 }, { mesh.cells = 16 }]`.
    """
    carry_prior: StrictBool = False
    """Whether the controls that each stage finds become the `prior` of the next stage, whose
    penalties then measure the change from them.
    """
    carry_tolerance: StrictBool = False
    """Whether `optimizer.tolerance` stays relative to the first gradient of the first stage, so
    that a good start saves iterations. Otherwise each search must reduce its own first gradient by
    that factor.
    """
    weight: Weight | None = None
    fit: str | None = None
    """The name of a control that is fitted apart from the others, such as a viscosity. It must be
    one number with both bounds. It is found without derivatives, by laying parabolas through values
    of the objective.
    """
    tolerance: Tolerance = 0.01
    """The relative change below which the weight and the control named by `fit` count as settled, a
    pure number.
    """
    max_solves: Count = 50
    """The most searches that `optimize` makes to settle the weight, the control named by `fit`, or
    the constraints. Each search has up to `optimizer.max_iterations` iterations.
    """


class Surrogate(Section):
    """With this table, `optimize` takes its gradients from the surrogate, which is a coarse variant
    of the case. The case itself is only run forward, and each such run corrects the surrogate's
    objective and constraints.
    """

    changes: dict[str, Any]
    """The keys in which the surrogate differs from the case, as in `{ mesh.spacing = 0.1, time.step
    = 0.02 }`.
    """
    radius: Positive = 1.0
    """How far any value of a control may move in the first correction, as a multiple of the
    control's `scale`. The radius doubles when the surrogate's prediction comes true, and halves
    when it fails.
    """
    max_corrections: CountOrZero = 10
    """The most runs of the case itself, not counting the run at the first control."""
    tolerance: Tolerance = 0.001
    """The least gain that is worth another correction, as a share of the objective. The
    optimisation ends once the surrogate predicts less.
    """


class Optimizer(Section):
    """The method by which `optimize` searches for the best controls, and the tests that end a
    search. A search ends as soon as any one of those tests is met.
    """

    method: Literal["lbfgs", "newton_cg", "nonlinear_cg", "steepest_descent"] = "lbfgs"
    """The method of the search. `"lbfgs"` is a quasi-Newton method that suits most cases.
    `"newton_cg"` uses Hessian products, and suits tight tolerances. `"nonlinear_cg"` and
    `"steepest_descent"` serve to compare with papers. All four keep to the controls' bounds.
    """
    tolerance: NonNegative = 1e-3
    """The search ends once the gradient's norm has fallen to this share of its first value. With
    `[uncertainty]` the default is 1e-6, since a looser fit can miss the optimum by more than its
    error bars. With `[shape]` it is 0.005.
    """
    absolute_tolerance: NonNegative = 0.0
    """The search ends once the gradient's norm is below this value, in the unit of the
    `gradient_norm` that the run reports. 0 turns this test off.
    """
    step_tolerance: NonNegative = 0.0
    """The search ends once two iterations in a row each change the controls by less than this, as a
    root mean square. 0 turns this test off.
    """
    objective_target: Number | None = None
    """The search ends once the objective is below this value, in the objective's unit."""
    max_iterations: CountOrZero = 100
    """The most iterations of one search. With 0, the objective and the gradient are evaluated once.
    """
    pairs: Count = 20
    """The number of past iterations from which L-BFGS estimates the curvature. Each keeps two
    vectors of the controls' size.
    """
    smoothing: NonNegative = 0.0
    """A length over which the gradient is smoothed in space before each update, by searching in the
    H1 metric. It changes the path to the optimum, but not the objective. Newton-CG does not use it.
    A control that displaces walls is smoothed even if this key is left out.
    """
    step_rule: Literal["line_search", "gauss_newton"] = "line_search"
    """How far each iteration goes along its direction. `"line_search"` tries lengths until the
    objective has fallen enough. `"gauss_newton"` predicts the best length from the linearised
    equations, which costs one more pass through time. Newton-CG does not use this key.
    """
    hessian: Literal["exact", "gauss_newton"] = "exact"
    """The second derivatives that Newton-CG uses. `"exact"` takes all of them. `"gauss_newton"`
    leaves out those of the equations, which is cheaper and suits least squares.
    """
    max_cg_iterations: Count = 30
    """The most Hessian products that Newton-CG spends on one of its iterations."""
    options: dict[str, StrictBool | int | float | str] = {}
    """Options that are passed to TAO, PETSc's library of optimisers, such as `{ tao_monitor = true,
    tao_ls_type = "armijo" }`. Each replaces the method's own option of that name. One that TAO
    never reads gets a warning.
    """

    @field_validator("options")
    @classmethod
    def _as_petsc_reads_them(cls, options: dict[str, Any]) -> dict[str, Any]:
        return {name.lstrip("-").lower(): value for name, value in options.items()}


class Checkpointing(Section):
    """The adjoint needs the solution at every step, in reverse order. This table says how many of
    those solutions are kept, as snapshots; the others are computed again. It has no bearing on the
    checkpoints from which a run resumes.
    """

    schedule: Literal["auto", "all", "revolve", "mixed", "disk"] = "auto"
    """The plan by which snapshots are kept. `"all"` keeps every step. `"revolve"` and `"mixed"`
    keep some in memory, and `"disk"` keeps further ones on disk. `"auto"` chooses by the memory.
    Every schedule gives the same derivatives.
    """
    snapshots: Count | None = None
    """The number of snapshots that are kept in memory. By default it is as many as `memory` allows.
    """
    disk_snapshots: Count | None = None
    """The number of snapshots that are kept on disk. By default all that are not in memory go
    there.
    """
    memory: Bytes | None = None
    """The memory that the snapshots may take, summed over all ranks, such as `"8 GB"`. By default
    it is four fifths of the free memory, less what the solver and the optimiser need.
    """
    directory: str | None = None
    """The folder for the snapshots on disk. By default it is the run's folder. On a cluster, each
    node's own disk is best.
    """


class Solver(Section):
    """How the systems of equations within each step are solved. This table applies to finite
    elements only.
    """

    preset: Literal["auto", "direct", "blocks", "fieldsplit"] = "auto"
    """The family of linear solvers. `"direct"` factors the matrices. `"blocks"` and `"fieldsplit"`
    iterate, which takes less memory: `"blocks"` is the faster, and `"fieldsplit"` is built from
    PETSc's own preconditioners. `"auto"` is `"direct"` on small meshes and `"blocks"` on large
    ones.
    """
    tolerance: Tolerance = 1e-10
    """The relative residual at which linear and nonlinear solves stop, a pure number. It also
    limits the accuracy of the derivatives.
    """
    quadrature_degree: Annotated[Count, Field(le=20)] = 6
    """The highest degree of polynomial that is integrated exactly in integrals that hold one of
    your expressions. Raise it for an expression that varies quickly within a cell.
    """
    options: dict[str, Any] = {}
    """Options for PETSc's solvers, each of which replaces the preset's option of that name. An
    option applies to every solve, unless it is in a table named for one: a scalar's name, `mesh`,
    `coupled` (also in a steady case), `momentum`, the splitting scheme's `projection`, or the
    projection scheme's `pressure` and `correction`. One that PETSc never reads gets a warning.
    """


class PlotSettings(Section):
    """A plot of your own in the report, with NAME as its title. Its curves are expressions of the
    quantities, so they can be in any unit.
    """

    y: dict[str, Formula]
    """The curves of the plot, each as a label and an expression of quantities, as in `{ aorta =
    "aortic_pressure / 133.322" }`.
    """
    x: Formula | None = None
    """The expression of quantities along the horizontal axis. By default that axis is the time. A
    volume here, with a pressure in `y`, draws a pressure-volume loop.
    """
    x_label: str = ""
    """The text beneath the horizontal axis. By default it is "time" if that axis is the time."""
    y_label: str = ""
    """The text beside the vertical axis, such as `"pressure (mmHg)"`."""


class Output(Section):
    """What a run writes besides `summary.json` and `results.nc`."""

    fields: StrictBool = True
    """Whether the fields are written for ParaView, into `fields/` in the run's folder."""
    format: Literal["pvd", "vtkhdf"] = "pvd"
    """The file format of the fields. `"pvd"` takes one file for each rank and frame. `"vtkhdf"`
    takes one for each frame, which all ranks write at once, and so suits many ranks.
    """
    derived: dict[str, Formula] = {}
    """Further fields for ParaView, each a name and an expression, as in
    `{ speed = "sqrt(dot(velocity, velocity))" }`. An expression gives a number or a vector, and may
    use fields, their derivatives, controls, data, position and time. One that uses the normal `n`
    has values on the boundary only. They may be changed when a run is resumed.
    """
    vorticity: StrictBool = True
    """Add the field `vorticity`, the curl of a flow's velocity in 1/time, to those for ParaView."""
    wall_shear: StrictBool = True
    """Add the field `wall_shear` to those for ParaView. It is the size of a flow's shear stress on
    its walls and on the surfaces of solids, in the unit of pressure, and is zero elsewhere.
    """
    report: StrictBool = True
    """Whether `report.html` is written. After an optimisation this costs one more forward pass, for
    the comparison with the optimum.
    """
    every: Count | None = None
    """The number of steps from one written frame of the fields to the next. By default it is chosen
    to give up to 50 frames.
    """
    times: Annotated[Numbers, Field(max_length=6)] | None = None
    """The times at which the report shows pictures of the fields, up to six. By default there are
    four, the end among them.
    """
    slices: dict[Literal["x", "y", "z"], Number] = {}
    """The planes in which the report cuts a 3D mesh, each as an axis and a position along it, as in
    `{ z = 0.2 }`. By default the widest cuts are taken.
    """
    film: Annotated[CountOrZero, Field(le=100)] | None = None
    """The number of frames in the report's film, which a slider moves through; 0 leaves it out. By
    default there are 24 if the run writes a report. In 3D the film shows the planes in `slices`.
    """
    units: dict[str, str] = {}
    """The units that the report's labels and `results.nc` state, as in
    `{ length = "m", time = "s", temperature = "K" }`. A key is `length`, `time`, `vorticity`,
    `wall_shear`, or the name of a field, derived field, control, quantity, total or constraint.
    Nothing is converted.
    """
    plots: dict[str, PlotSettings] = {}
    checkpoint_seconds: NonNegative = 300.0
    """The seconds on the clock between two checkpoints of `simulate`, or of a run that corrects a
    surrogate.
    """
