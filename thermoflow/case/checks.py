"""Checks across the keys of a case that need no mesh. Each yields "key: problem; cure"."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from thermoflow.case import numeric, places
from thermoflow.case.expression import LOGIC, NAME, ExpressionError
from thermoflow.case.mesh_checks import mesh_problems
from thermoflow.case.references import (
    BUILT_IN,
    definitions,
    measured,
    names_used,
    uses,
    with_derived_quantities,
)
from thermoflow.case.schema import Case
from thermoflow.case.totals import total
from thermoflow.errors import suggest

MAX_STEPS = 10_000_000
# Variables of results.nc, beside which quantities and controls are stored.
_RESULT_NAMES = ("time", "iteration", "objective", "gradient_norm")


def find_problems(case: Case, folder: Path, dropped: Sequence[tuple[str | int, ...]]) -> list[str]:
    """Everything wrong with a case, short of what only follows from the keys in `dropped`."""
    broken = {location[0] for location in dropped}
    lost_names = {str(location[1]) for location in dropped if len(location) == 2}
    lost_names |= {"velocity", "pressure"} if "flow" in broken else set()
    problems = [*_names(case), *_coefficients(case), *_cycles(case), *_solver_options(case)]
    lost_names |= {
        str(location[2])
        for location in dropped
        if location[:2] == ("cycle", "phases") and location[2:]
    }
    if not any(len(location) == 1 and location[0] != "flow" for location in dropped):
        problems += [*_references(case, lost_names), *_conditions(case, lost_names)]
    if "mesh" not in broken:
        problems += mesh_problems(case, folder)
        if expected := places.expected_places(case.mesh):
            problems += places.unknown_places(case, expected)
            problems += places.clashing_conditions(case, expected)
            # A name in [mesh.boundaries] can use up a side, which then needs no condition.
            if not (problems or dropped or case.mesh.boundaries or case.mesh.axisymmetric):
                problems += places.missing_conditions(case, expected)
    if "time" not in broken:
        problems += [*_time(case)] or ([] if "cycle" in broken else _phases(case))
    if "data" not in broken:
        problems += _data(case, folder)
    if "controls" not in broken:
        problems += _controls(case)
    if not broken & {"quantities", "objective"}:
        problems += _measured(case)
    if not problems and not dropped:
        problems += _totals(case)
    if not dropped:
        problems += _completeness(case, others_sound=not problems)
    return problems


def _names(case: Case) -> Iterator[str]:
    taken = dict.fromkeys((*BUILT_IN, *LOGIC, "velocity", "pressure"), "a built-in name")
    sections = {s: getattr(case, s) for s in ("parameters", "scalars", "data", "controls")}
    if case.cycle:
        taken["cycle_time"] = "a built-in name"
        sections["cycle.phases"] = case.cycle.phases
    for section, names in (sections | {"quantities": case.quantities}).items():
        for name in names:
            key = f"{section}.{name}"
            if not re.fullmatch(NAME, name):
                yield f"{key}: a name is letters, digits and _, with no digit first; rename it"
            elif name in taken:
                yield f"{key}: '{name}' is already {taken[name]}; rename it"
            elif section in ("controls", "quantities") and name in _RESULT_NAMES:
                yield f"{key}: results.nc has its own '{name}'; rename it"
            elif section == "scalars" and name in ("on", "during"):
                yield f"{key}: '{name}' is a key of boundary conditions; rename it"
            taken.setdefault(name, f"in [{section}]")
    for name, control in case.controls.items():
        for suffix in (*"xyz", "time", "node", "component", "cell", "cells", "corner"):
            if (clash := f"{name}_{suffix}") in (*case.controls, *case.quantities):
                yield f"controls.{name}: results.nc needs '{clash}' for its coordinates; rename one"
        for kind in control.penalties:
            if f"{name}_{kind}" in case.objective:
                yield f"objective.{name}_{kind}: controls.{name}.{kind} has that name; rename it"


def _references(case: Case, lost_names: set[str]) -> Iterator[str]:
    defined = [*BUILT_IN, *definitions(case), *case.fields, *case.controls, *case.quantities]
    defined += [*case.data, *case.signals]
    written = {f"parameters.{name}": each for name, each in case.parameters.items()}
    for key, expression in (written | {use.key: use.expression for use in uses(case)}).items():
        for name in expression.names:
            if name not in defined and name not in lost_names:
                yield f"{key}: unknown name '{name}'; {suggest(name, defined)}"
    for use in uses(case):
        composed = case.parameters if use.scope.of_quantities else definitions(case)
        misplaced = use.names - use.scope.names - set(composed)
        for name in sorted(misplaced & set(defined)):
            yield f"{use.key}: '{name}' cannot be used here; {use.scope.rule}"


def _cycles(case: Case) -> Iterator[str]:
    derived = with_derived_quantities(case)
    for name, expression in derived.parameters.items():
        if name in names_used(derived, expression):
            section = "parameters" if name in case.parameters else "quantities"
            yield f"{section}.{name}: it is defined in terms of itself; break the circle"


def _coefficients(case: Case) -> Iterator[str]:
    if case.flow and case.flow.stabilisation == "lps" and case.flow.elements != "taylor_hood":
        yield 'flow.stabilisation: it needs elements = "taylor_hood"; change one of the two'
    for use in uses(case):
        if re.fullmatch(r"flow\.viscosity|scalars\..*\.diffusivity", use.key):
            with suppress(ExpressionError):
                value = numeric.constant(use.expression, case.parameters)
                if use.key == "flow.viscosity" and isinstance(value, float) and value <= 0:
                    yield f"{use.key}: must be greater than 0, not {value:g}"
                elif isinstance(value, float) and value < 0:
                    yield f"{use.key}: must be 0 or more, not {value:g}"


def _solver_options(case: Case) -> Iterator[str]:
    stages = ["momentum", "projection", "coupled", *case.scalars]
    for name, entry in case.solver.options.items():
        key = f"solver.options.{name}"
        if isinstance(entry, dict) and name not in stages:
            yield f"{key}: a table holds the options of one stage; {suggest(name, stages)}"
        for value in entry.values() if isinstance(entry, dict) else [entry]:
            if not isinstance(value, str | int | float):
                yield f"{key}: a PETSc option is text, a number, true or false, not {value!r}"


def _conditions(case: Case, lost_names: set[str]) -> Iterator[str]:
    fields = [field for field in case.fields if field != "pressure"]
    for name, boundary in case.boundaries.items():
        for field, condition in boundary.conditions.items():
            key = f"boundaries.{name}.{field}"
            others = ["traction", "flow_rate"] if field == "velocity" else ["flux"]
            if field == "pressure":
                yield f'{key}: set a pressure p as velocity = {{ traction = "-p * n" }}'
            elif field not in fields and field not in lost_names:
                yield f"{key}: unknown key; {suggest(field, ['on', 'during', *fields])}"
            elif set(condition.given) - {"value", *others} or len(condition.given) > 1:
                choices = " or ".join(f"{{ {kind} = ... }}" for kind in others)
                yield f"{key}: give either a value or {choices}"
            elif "profile" in condition.model_fields_set and not condition.flow_rate:
                yield f"{key}.profile: it shapes a `flow_rate`; give one, or remove it"
            elif condition.period and condition.profile != "womersley":
                yield f'{key}.period: it belongs to profile = "womersley"; remove it'


def _time(case: Case) -> Iterator[str]:
    time = case.time
    if time.steady:
        return
    if time.end is None or time.step is None:
        for key in ("end", "step"):
            if getattr(time, key) is None:
                yield f'time.{key}: missing; add it, or set scheme = "steady"'
        return
    count = time.end / time.step
    if count > MAX_STEPS:
        yield f"time.step: that makes more than {MAX_STEPS:,} steps; use a longer one"
        return
    if abs(count - time.steps) > 1e-6 * count:
        cure = f'try step = "{time.end:g}/{math.ceil(count)}"'
        yield f"time.step: {time.step:g} does not divide time.end = {time.end:g}; {cure}"
        return
    for moment in case.output.times or ():
        if not 0 <= moment <= time.end * (1 + 1e-9):
            yield f"output.times: {moment:g} is not in the run; give times from 0 to {time.end:g}"
    for name, term in case.objective.items():
        for moment in term.when if isinstance(term.when, list) else ():
            step = moment / time.step
            if not -1e-4 < step < time.steps + 1e-4 or abs(step - round(step)) > 1e-4:
                yield (
                    f"objective.{name}.when: no step ends at {moment:g}; "
                    f"use multiples of {time.step:g} from 0 to {time.end:g}"
                )


def _phases(case: Case) -> Iterator[str]:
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


def _data(case: Case, folder: Path) -> Iterator[str]:
    for name, data in case.data.items():
        key = f"data.{name}"
        if (data.file is None) == (data.field is None):
            yield f"{key}: give either `file` for a table, or `field` for another run's"
            continue
        of_fields = {"field", "changes", "at"}
        for each in sorted(data.model_fields_set):
            if (each in of_fields) != bool(data.field):
                kind = "field" if data.field else "file"
                yield f"{key}.{each}: has no meaning with `{kind}`; remove it"
        if data.file is not None and not (path := folder / Path(data.file).expanduser()).is_file():
            yield f"{key}.file: there is no file {path}; paths are relative to the case file"
        if data.field is not None and data.field not in case.fields:
            cure = suggest(data.field, case.fields)
            yield f"{key}.field: there is no field '{data.field}'; {cure}"
        if data.at and data.at > (end := case.time.at(case.time.steps)) * (1 + 1e-9):
            yield f"{key}.at: the run ends at {end:g}; give an earlier time"


def _controls(case: Case) -> Iterator[str]:
    for name, control in case.controls.items():
        key = f"controls.{name}"
        for each in ("zero_on", "gradient_penalty"):
            if getattr(control, each) and not control.on:
                yield f"{key}.{each}: the control is uniform in space; give it `on`"
        if control.rate_penalty and (control.time == "constant" or case.time.steady):
            yield f"{key}.rate_penalty: the control is constant in time; remove it"
        if control.divergence_free and (control.on != [places.DOMAIN] or not case.flow):
            yield f'{key}.divergence_free: it needs [flow], and on = "domain"'
        if control.divergence_free and (control.lower or control.upper):
            yield f"{key}.divergence_free: it cannot hold together with bounds; remove those"


def _measured(case: Case) -> Iterator[str]:
    for name, each in case.quantities.items():
        if each.compare is not None and each.compare not in (
            others := case.quantities.keys() - {name}
        ):
            cure = suggest(each.compare, sorted(others))
            yield f"quantities.{name}.compare: there is no other quantity '{each.compare}'; {cure}"
    for key, quantity in measured(case).items():
        if (quantity.integrand is None) == (quantity.value is None):
            yield f"{key}: give either `integrand` or `value`"
        elif quantity.integrand and quantity.at:
            yield f"{key}.at: a probe takes `value`, not `integrand`"
        elif quantity.value and quantity.on:
            yield f"{key}.on: an integral takes `integrand`, not `value`"


def _totals(case: Case) -> Iterator[str]:
    series = {name: np.ones(3) for name in case.quantities}
    for name in case.totals:
        try:
            total(case, name, series)
        except ExpressionError as error:
            yield f"totals.{name}: {error}"


def _completeness(case: Case, others_sound: bool) -> Iterator[str]:
    if not case.fields:
        yield "flow: there is nothing to solve; add [flow] or [scalars.NAME]"
    used = {name for use in uses(case) for name in use.names}
    for name in case.controls:
        if name not in used:
            yield f"controls.{name}: unused; use it in an expression, or remove it"
    for name, boundary in case.boundaries.items():
        for field, condition in boundary.conditions.items():
            if not condition.given:
                yield f"boundaries.{name}.{field}: empty; give a value, a flux or a traction"
    if case.time.steady and others_sound:
        yield from _floating_scalars(case)


def _floating_scalars(case: Case) -> Iterator[str]:
    for name, scalar in case.scalars.items():
        given = [b.conditions[name] for b in case.boundaries.values() if name in b.conditions]
        exchanges = [each for each in (scalar.source, *(c.flux for c in given)) if each]
        if not any(c.value for c in given) and not any(
            name in names_used(case, each) for each in exchanges
        ):
            yield (
                f"scalars.{name}: nothing fixes its level in a steady case; "
                "give it a value on some boundary, or a flux that depends on it"
            )
