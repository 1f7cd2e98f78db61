"""The recorded runs with which an optimisation ends."""

from thermoflow.builder.shaping import shaped_domain
from thermoflow.case.totals import final_figures
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import SolveError
from thermoflow.core.parallel import on_any
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.record.recorder import Recorder
from thermoflow.record.shaping.view import views_of
from thermoflow.runs.run import Run
from thermoflow.runs.shaping import first_sensitivity, record_shape, sensitivity
from thermoflow.runs.simulate import recorded_steps, say_values, write_results
from thermoflow.runs.summary import constant_controls
from thermoflow.store.pictures import Pictures
from thermoflow.store.results import StoredResults
from thermoflow.store.summary import as_text, own_objective


def record_optimum(
    run: Run, problem: DiscreteProblem, control: Array, results: StoredResults
) -> None:
    """Run the last control for the results, and for the report the first one beside it."""
    problem.sweeps.watch = lambda kind, done: run.check_stop()
    if complaint := problem.net_inflow(control):
        run.console.warn(Doubt("net_inflow", f"at this control, {complaint}"))
    if problem.case.shape:
        recorder, pictures = _record_shapes(run, problem, control, results)
    else:
        recorder = _record(run, control, Recorder(problem), with_fields=True)
        pictures = [recorder.pictures("fit" if problem.case.measurements else "with control")]
        if _compares(run, problem, control):
            has_values = on_any(run.comm, problem.controls.initial.any())
            label = "initial control" if has_values else "without control"
            pictures = [*_first_pictures(run, recorder.anew(), label), *pictures]
    run.summary["controls"] = constant_controls(problem, control)
    write_results(run, results, recorder, pictures)
    chosen = run.summary.get("chosen", {})
    say_values(run, run.summary["totals"] | chosen)
    for name, value in run.summary["controls"].items():
        if name not in chosen:
            run.console.say(f"{name} = {as_text(value, digits=7)}")
    last, first = own_objective(run.summary)
    if first is not None and last != run.summary["objective"]:
        run.console.say(
            f"Without the constraints' terms, the objective is {last:.7g}, from {first:.7g}."
        )


def _record_shapes(
    run: Run, problem: DiscreteProblem, control: Array, results: StoredResults
) -> tuple[Recorder, list[Pictures]]:
    """The same for a shape. Its first run is on the case's own mesh, whichever the last is on."""
    assert problem.case.shape
    first, at_end = run.first_problem, sensitivity(run, problem, control)
    first.sweeps.watch = problem.sweeps.watch
    first.repeat(problem.beats)
    domains = [shaped_domain(first, first.controls.initial), shaped_domain(problem, control)]
    first_view, view = views_of(domains, problem.case.shape.on)
    recorder = _record(run, control, Recorder(problem, view=view), with_fields=True)
    pictures, at_start = [recorder.pictures("after")], first_sensitivity(run)
    if _compares(run, problem, control):
        pictures = [*_first_pictures(run, recorder.beside(first, first_view), "before"), *pictures]
    record_shape(run, problem, control, results, (at_start, at_end))
    return recorder, pictures


def _compares(run: Run, problem: DiscreteProblem, control: Array) -> bool:
    """Whether the report shows the first control's run too."""
    if not problem.case.output.report or problem.reconstructs:
        return False
    is_remeshed = bool(problem.case.shape) and problem is not run.first_problem
    return is_remeshed or on_any(run.comm, (control != problem.controls.initial).any())


def _first_pictures(run: Run, recorder: Recorder, label: str) -> list[Pictures]:
    """Those of a run at the initial control, unless that fails."""
    try:
        _record(run, recorder.problem.controls.initial, recorder, with_fields=False)
    except SolveError as error:
        message = f"the report has no run to compare with, since it fails {error}"
        run.console.warn(Doubt("no_comparison", message))
        return []
    figures = final_figures(recorder.problem.case, recorder.quantities)
    run.summary |= {f"initial_{key}": values for key, values in figures.items()}
    return [recorder.pictures(label)]


def _record(run: Run, control: Array, recorder: Recorder, with_fields: bool) -> Recorder:
    for _ in recorded_steps(run, control, recorder, with_fields):
        pass
    return recorder
