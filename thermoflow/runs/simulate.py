"""`thermoflow simulate`, and the recorded forward run that also ends an optimisation."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from thermoflow.builder.shaping import shaped_domain
from thermoflow.case.totals import final_figures
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import InputError, SolveError
from thermoflow.core.parallel import on_all, on_root
from thermoflow.problem.parts import Extra
from thermoflow.record.control_shares import share_controls
from thermoflow.record.fields import FieldWriter
from thermoflow.record.peaks import peak_entries
from thermoflow.record.recorder import Recorder
from thermoflow.record.shaping.view import views_of
from thermoflow.runs.earlier_beats import EarlierBeats
from thermoflow.runs.process.stopping import Interrupted
from thermoflow.runs.run import Run
from thermoflow.runs.shaping import record_shape
from thermoflow.store.pictures import Pictures, write_pictures
from thermoflow.store.results import StoredResults

LOG_LINES = 10


def simulate(run: Run) -> None:
    problem, steps = run.problem, run.problem.case.time.steps
    control, start, state = _starting_point(run)
    recorder = _recorder(run, control)
    beat_start = _recall_beat(run, control, recorder) if 0 < start <= steps else None
    has_begun, earlier = start > 0, EarlierBeats(run, control, recorder.arrays)

    @run.unbroken()
    def save(step: int, state: Array) -> None:
        groups = {
            "control": (problem.controls.ordering, [control]),
            "state": (problem.state_ordering, [state]),
            **recorder.extras.groups(),
        }
        if beat_start is not None and step < steps:
            groups["beat_start"] = (problem.state_ordering, [beat_start])
        progress = (problem.beats - 1) * steps + step
        run.save(progress, {"step": step, "beats": problem.beats}, groups, recorder.arrays)

    def results() -> StoredResults:
        found = StoredResults(controls=share_controls(problem, control))
        record_shape(run, problem, control, found)
        return found

    def results_so_far() -> StoredResults:
        taken = slice(step + 1 - recorder.first_step)
        return StoredResults(
            times=recorder.times[taken],
            quantities={name: values[taken] for name, values in recorder.quantities.items()},
            controls=share_controls(problem, control),
        )

    def findings_so_far() -> dict[str, Any]:
        latest = {n: v[step - recorder.first_step] for n, v in recorder.quantities.items()}
        terms = recorder.terms
        return {"objective": sum(terms.values()), "terms": terms, "quantities": latest}

    def on_stop() -> None:
        # Results without a checkpoint could not be resumed.
        if has_begun or run.summary["status"] == "failed":
            write_results(run, results(), recorder)

    with run.running(on_stop):
        if start:
            run.console.say(f"Resuming after step {start - 1}")
        elif problem.case.repeats:
            _take_earlier_beats(run, control, state, earlier)
            state = None
        saved = time.monotonic()
        taken = recorded_steps(run, control, recorder, True, start, state)
        for step, state in _saved_if_stopped(taken, save):
            if step == start:
                problem.sweeps.watch = lambda kind, done: None  # From here on, a stop is saved.
                has_begun = True
            if step == 0 and problem.case.repeats:
                beat_start = state
            if 0 < step < steps:
                run.show_step(results_so_far, findings_so_far)
            if step and step % -(-steps // LOG_LINES) == 0:
                line = f"step {step} of {steps}, t = {problem.case.time.at(step):g}"
                (run.console.record if run.console.interactive else run.console.say)(line)
            due = time.monotonic() - saved >= problem.case.output.checkpoint_seconds
            if due := run.comm.bcast(due) or step == steps:
                save(step, state)
                saved = time.monotonic()
            try:
                if step < steps:
                    run.check_stop()
            except Interrupted:
                if not due:
                    save(step, state)
                raise
        terms = recorder.terms
        objective = sum(terms.values())
        run.summary |= {"objective": objective, "initial_objective": objective, "terms": terms}
        if figures := earlier.figures():
            run.summary["beat_before"] = figures
        write_results(run, results(), recorder, [recorder.pictures("simulation")])
        say_values(run, run.summary["quantities"])
        say_values(run, run.summary["totals"] | ({"objective": objective} if terms else {}))
        run.conclude("done", "The simulation is complete.")
        run.report()


def _recorder(run: Run, control: Array) -> Recorder:
    problem, view = run.problem, None
    if problem.case.shape:
        try:
            (view,) = views_of([shaped_domain(problem, control)], problem.case.shape.on)
        except SolveError as error:
            raise InputError(
                f"--control {run.request.control}: its shape is rejected on this mesh {error}; "
                "set mesh.file to that run's shape.msh"
            ) from None
    if run.checkpoint:
        return Recorder.resumed(problem, run.checkpoint, view)
    return Recorder(problem, view=view)


def _take_earlier_beats(run: Run, control: Array, state: Array | None, beats: EarlierBeats) -> None:
    problem = run.problem
    if problem.case.cycle and problem.case.cycle.beats == "auto":
        problem.sweeps.watch = lambda kind, done: run.check_stop()
        problem.count_beats(control, settling=False)
        run.console.say(f"The run is the last of {problem.beats} beats")
        return
    run.console.say(f"The run is the last of {problem.beats} beats")
    first = run.checkpoint.record["earlier_step"] + 1 if run.checkpoint else 0
    if first:
        run.console.say(f"Resuming after step {first - 1} of all beats")
    beats.take(first, state)


def recorded_steps(
    run: Run,
    control: Array,
    recorder: Recorder,
    with_fields: bool,
    start: int = 0,
    before: Array | None = None,
) -> Iterator[tuple[int, Array]]:
    problem, steps = recorder.problem, recorder.problem.case.time.steps
    with_fields = with_fields and problem.case.output.fields and start <= steps
    writer = None
    if with_fields:
        writer = FieldWriter(problem, run.folder.fields, start, recorder.view)
    # The first steps compile their kernels, so they say nothing of the time that remains.
    warm_step, warm_time = start + problem.case.time.order, 0.0
    for step, state in problem.simulate(control, start, before):
        if step == start:  # These compile their kernels while a stop still spoils no record.
            problem.cost.values(step)
            problem.quantities.values()
        if step >= recorder.first_step:
            with run.unbroken():
                recorder.record(step)
                if writer:
                    writer.write(step, recorder.arrays)
        for doubt in problem.rough_start() if step == 0 else ():
            run.console.warn(doubt)
        remaining = None
        if step > warm_step:
            remaining = (time.monotonic() - warm_time) * (steps - step) / (step - warm_step)
        else:
            warm_time = time.monotonic()
        run.console.progress(f"step {step} of {steps}", step / steps, remaining)
        yield step, state


def write_results(
    run: Run,
    results: StoredResults,
    recorder: Recorder | None,
    pictures: list[Pictures] | None = None,
) -> None:
    case = run.problem.case
    if recorder:
        results.times, results.quantities = recorder.times, recorder.quantities
        run.summary |= final_figures(case, recorder.quantities)
        if truth := run.problem.true_quantities:
            run.summary["true_quantities"] = truth
        results.compared = {
            n: quantity.compare for n, quantity in case.quantities.items() if quantity.compare
        }
        if peaks := peak_entries(recorder.arrays):
            run.summary["peaks"] = peaks
        run.summary["constraints"] = recorder.constraints
        run.summary["beat_change"] = recorder.arrays["beat_change"].item()
        run.summary["negative"] = recorder.signs.negative(recorder.arrays["signs"])
        for doubt in recorder.doubts():
            run.console.warn(doubt)
    if recorder and pictures:
        for extra in recorder.extras.extras:
            _conclude_extra(run, extra, recorder.extras.rows[extra.name], results)
    results.units = case.output.units
    results.write(run.folder.results, run.comm)
    if pictures:
        on_root(run.comm, lambda: write_pictures(run.folder.pictures, pictures))
    if recorder and pictures and (film := recorder.film()):
        on_root(run.comm, lambda: write_pictures(run.folder.film, [film]))


def say_values(run: Run, values: dict[str, float]) -> None:
    for name, value in values.items():
        run.console.say(f"{name} = {value + 0.0:.7g}")


def _saved_if_stopped(
    steps: Iterator[tuple[int, Array]], save: Callable[[int, Array], None]
) -> Iterator[tuple[int, Array]]:
    """The same steps. If one is stopped while its kernels compile, the one before is saved."""
    latest = None
    try:
        for latest in steps:
            yield latest
    except Interrupted:
        if latest:
            save(*latest)
        raise


def _conclude_extra(run: Run, extra: Extra, kept: Array, results: StoredResults) -> None:
    fields = run.folder.fields if run.problem.case.output.fields else None
    entry, results.extras[extra.name] = extra.conclude(kept, fields)
    group, _, name = extra.name.rpartition(".")
    (run.summary.setdefault(group, {}) if group else run.summary)[name] = entry
    run.console.say(extra.describe(entry))
    for doubt in extra.doubts(entry):
        run.console.warn(doubt)


def _recall_beat(run: Run, control: Array, recorder: Recorder) -> Array | None:
    """The state as the last beat began, from which a resumed run measures that beat's change."""
    problem, checkpoint = run.problem, run.checkpoint
    if not (checkpoint and problem.case.repeats):
        return None
    if "beat_start" not in checkpoint.manifest["groups"]:
        message = (
            "the checkpoint does not hold the start of the last beat, so it is not known whether "
            "that beat repeats the one before; start anew with --overwrite to measure that"
        )
        run.console.warn(Doubt("unchecked", message))
        return None
    state = problem.stored_state(checkpoint, "beat_start")
    problem.show(control, 0, state)
    recorder.recall_beat()
    return state


def _starting_point(run: Run) -> tuple[Array, int, Array | None]:
    """The control, the first step to take, and the state before it."""
    problem, checkpoint = run.problem, run.checkpoint
    if checkpoint is None:
        return run.starting_control(problem), 0, None
    problem.repeat(checkpoint.record.get("beats", 1))
    (control,) = checkpoint.vectors("control", problem.controls.ordering)
    if run.request.control:
        same = np.allclose(control, run.starting_control(problem), rtol=1e-9, atol=1e-300)
        if not on_all(run.comm, same):
            raise InputError(
                f"--control {run.request.control}: differs from the control of the run being "
                "resumed; leave it out, or start anew with --overwrite"
            )
    state = problem.stored_state(checkpoint)
    return control, checkpoint.record["step"] + 1, state
