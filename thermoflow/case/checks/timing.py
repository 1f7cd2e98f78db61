"""Checks of `[time]` and `[cycle]`."""

import math
from collections.abc import Iterator

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.time import MOST_BEATS
from thermoflow.case.timing.moments import misplaced_moments
from thermoflow.core.errors import suggest

MAX_STEPS = 10_000_000


def steps(case: ParsedCase) -> Iterator[str]:
    time = case.time
    if time.steady:
        return
    if time.end is None or time.step is None:
        for key in ("end", "step"):
            if getattr(time, key) is None and not (case.law and key == "step"):
                cure = "add it" if case.law else 'add it, or set scheme = "steady"'
                yield f"time.{key}: missing; {cure}"
        return
    count = time.end / time.step
    if count > MAX_STEPS:
        cure = "lower conservation_law.speeds, or time.end" if case.law else "use a longer one"
        yield f"time.step: that makes more than {MAX_STEPS:,} steps; {cure}"
        return
    if abs(count - time.steps) > 1e-6 * count:
        cure = f'try step = "{time.end:g}/{math.ceil(count)}"'
        yield f"time.step: {time.step:g} does not divide time.end = {time.end:g}; {cure}"
        return
    for moment in case.output.times or ():
        if not 0 <= moment <= time.end * (1 + 1e-9):
            yield f"output.times: {moment:g} is not in the run; give times from 0 to {time.end:g}"
    for name, term in case.objective.items():
        if isinstance(term.when, list | dict):
            moments = term.when if isinstance(term.when, list) else term.when.values()
            yield from misplaced_moments(time, f"objective.{name}.when", moments)


def phases(case: ParsedCase) -> Iterator[str]:
    cycle, time = case.cycle, case.time
    for name, boundary in case.boundaries.items():
        for phase in boundary.during or ():
            if not cycle or phase not in cycle.phases:
                cure = suggest(phase, cycle.phases) if cycle else "name it in [cycle.phases]"
                yield f"boundaries.{name}.during: there is no phase '{phase}'; {cure}"
    if not cycle or not cycle.phases:
        return
    if abs((total := sum(cycle.phases.values())) - 1) > 1e-6:
        yield f"cycle.phases: these shares of the period add up to {total:g}; make that 1"
    elif not time.steady:
        for name, share in cycle.phases.items():
            if share * cycle.period < time.weight * (1 - 1e-6):
                yield f"cycle.phases.{name}: it is shorter than a step; shorten time.step"


def beats(case: ParsedCase) -> Iterator[str]:
    if case.cycle and case.cycle.gradient_beats and not case.cycle.beats:
        yield "cycle.gradient_beats: they are the last of `beats`; give those, or remove it"
    if not (case.cycle and case.cycle.beats):
        return
    if isinstance(case.cycle.beats, int) and case.cycle.beats > MOST_BEATS:
        yield f"cycle.beats: that is more than {MOST_BEATS}; take fewer"
    if case.repeats and (case.on_grid or case.time.steady or case.tracking):
        yield "cycle.beats: it needs finite elements in time, and no [tracking]; remove it"
    elif case.time.end and abs(case.time.end / case.cycle.period - 1) > 1e-9:
        yield "time.end: with cycle.beats the run is the last beat; set it to cycle.period"
