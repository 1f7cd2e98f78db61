"""The recorded runs with which an optimisation ends."""

from collections.abc import Container

from thermoflow.builder.shaping import shaped_domain
from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import SolveError
from thermoflow.core.parallel import on_any
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.recorder import Recorder
from thermoflow.record.shaping.view import views_of
from thermoflow.runs.run import Run
from thermoflow.runs.shaping import record_shape
from thermoflow.runs.simulate import recorded_steps, say_values, write_results
from thermoflow.store.results import StoredResults


def record_optimum(
    run: Run, problem: DiscreteProblem, control: Array, results: StoredResults
) -> None:
    """Run the last control for the results, and for the report the first one beside it."""
    problem.sweeps.watch = lambda kind, done: run.check_stop()
    if complaint := problem.net_inflow(control):
        run.console.warn(Doubt("net_inflow", f"at this control, {complaint}"))
    first, view, first_view = run.first_problem, None, None
    first.sweeps.watch, initial = problem.sweeps.watch, first.controls.initial
    if problem.case.shape:
        first.repeat(problem.beats)
        record_shape(run, problem, control, results, with_sensitivity=not problem.case.surrogate)
        domains = [shaped_domain(first, initial), shaped_domain(problem, control)]
        first_view, view = views_of(domains, problem.case.shape.on)
    recorder = _record(run, control, Recorder(problem, view=view), with_fields=True)
    label = "fit" if problem.case.measurements else "with control"
    pictures = [recorder.pictures("after" if view else label)]
    compares = problem.case.output.report and not problem.reconstructs
    if compares and (first is not problem or on_any(run.comm, (control != initial).any())):
        label = "initial control" if on_any(run.comm, initial.any()) else "without control"
        try:
            before = recorder.beside(first, first_view) if first_view else recorder.anew()
            _record(run, initial, before, with_fields=False)
            pictures.insert(0, before.pictures("before" if first_view else label))
        except SolveError as error:
            message = f"the report has no run to compare with, since it fails {error}"
            run.console.warn(Doubt("no_comparison", message))
    write_results(run, results, recorder, pictures)
    chosen = run.summary.get("chosen", {})
    say_values(run, run.summary["totals"] | chosen)
    _say_constants(run, problem, control, skipped={*chosen, SHAPE} if view else chosen)


def _record(run: Run, control: Array, recorder: Recorder, with_fields: bool) -> Recorder:
    for _ in recorded_steps(run, control, recorder, with_fields):
        pass
    return recorder


def _say_constants(
    run: Run, problem: DiscreteProblem, vector: Array, skipped: Container[str]
) -> None:
    """The values of the controls that vary neither in space nor in time."""
    for control, values in problem.controls.split(vector).items():
        if control.uniform and len(values) == 1 and control.name not in skipped:
            # Only rank 0 has the values, and only it speaks.
            numbers = ", ".join(f"{value + 0.0:.7g}" for value in values.ravel())
            run.console.say(f"{control.name} = {f'[{numbers}]' if control.vector else numbers}")
