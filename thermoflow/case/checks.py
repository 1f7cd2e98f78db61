"""Checks across the keys of a case that need no mesh. Each yields "key: problem; cure"."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from thermoflow.case import numeric, places
from thermoflow.case.expression import LOGIC, NAME, ExpressionError
from thermoflow.case.references import BUILT_IN, measured, names_used, uses, with_derived_quantities
from thermoflow.case.schema import Case
from thermoflow.errors import suggest

MAX_STEPS = 10_000_000
MAX_CELLS = 200_000_000
# Variables of results.nc, beside which quantities and controls are stored.
_RESULT_NAMES = ("time", "iteration", "objective", "gradient_norm")
_MESH_KEYS = {
    "rectangle": {"size", "origin", "cells", "spacing", "diagonal", "grading"},
    "box": {"size", "origin", "cells", "spacing", "grading"},
    "blocks": {"blocks", "cells", "spacing", "diagonal", "grading"},
    None: {"file", "spacing"},
}


def find_problems(case: Case, folder: Path, dropped: Sequence[tuple[str | int, ...]]) -> list[str]:
    """Everything wrong with a case, short of what only follows from the keys in `dropped`."""
    broken = {location[0] for location in dropped}
    lost_names = {str(location[1]) for location in dropped if len(location) == 2}
    lost_names |= {"velocity", "pressure"} if "flow" in broken else set()
    problems = [*_names(case), *_coefficients(case), *_cycles(case), *_solver_options(case)]
    if not any(len(location) == 1 and location[0] != "flow" for location in dropped):
        problems += [*_references(case, lost_names), *_conditions(case, lost_names)]
    if "mesh" not in broken:
        problems += _mesh(case, folder)
        if expected := places.expected_places(case.mesh):
            problems += places.unknown_places(case, expected)
            problems += places.clashing_conditions(case, expected)
            # A name in [mesh.boundaries] can use up a side, which then needs no condition.
            if not (problems or dropped or case.mesh.boundaries):
                problems += places.missing_conditions(case, expected)
    if "time" not in broken:
        problems += _time(case)
    if not broken & {"quantities", "objective"}:
        problems += _measured(case)
    if not dropped:
        problems += _completeness(case, others_sound=not problems)
    return problems


def _names(case: Case) -> Iterator[str]:
    taken = dict.fromkeys((*BUILT_IN, *LOGIC, "velocity", "pressure"), "a built-in name")
    for section in ("parameters", "scalars", "controls", "quantities"):
        for name in getattr(case, section):
            key = f"{section}.{name}"
            if not re.fullmatch(NAME, name):
                yield f"{key}: a name is letters, digits and _, with no digit first; rename it"
            elif name in taken:
                yield f"{key}: '{name}' is already {taken[name]}; rename it"
            elif section in ("controls", "quantities") and name in _RESULT_NAMES:
                yield f"{key}: results.nc has its own '{name}'; rename it"
            elif section == "scalars" and name == "on":
                yield f"{key}: 'on' is a key of boundary conditions; rename it"
            taken.setdefault(name, f"in [{section}]")
    for name, control in case.controls.items():
        for suffix in (*"xyz", "time", "node", "component", "cell", "cells", "corner"):
            if (clash := f"{name}_{suffix}") in (*case.controls, *case.quantities):
                yield f"controls.{name}: results.nc needs '{clash}' for its coordinates; rename one"
        if control.penalty and f"{name}_penalty" in case.objective:
            yield f"objective.{name}_penalty: controls.{name}.penalty has that name; rename it"


def _references(case: Case, lost_names: set[str]) -> Iterator[str]:
    defined = [*BUILT_IN, *case.parameters, *case.fields, *case.controls, *case.quantities]
    written = {f"parameters.{name}": each for name, each in case.parameters.items()}
    for key, expression in (written | {use.key: use.expression for use in uses(case)}).items():
        for name in expression.names:
            if name not in defined and name not in lost_names:
                yield f"{key}: unknown name '{name}'; {suggest(name, defined)}"
    for use in uses(case):
        misplaced = names_used(case, use.expression) - use.scope.names - set(case.parameters)
        for name in sorted(misplaced & set(defined)):
            yield f"{use.key}: '{name}' cannot be used here; {use.scope.rule}"


def _cycles(case: Case) -> Iterator[str]:
    definitions = with_derived_quantities(case)
    for name, expression in definitions.parameters.items():
        if name in names_used(definitions, expression):
            section = "parameters" if name in case.parameters else "quantities"
            yield f"{section}.{name}: it is defined in terms of itself; break the circle"


def _coefficients(case: Case) -> Iterator[str]:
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
            natural = "traction" if field == "velocity" else "flux"
            if field == "pressure":
                yield f'{key}: set a pressure p as velocity = {{ traction = "-p * n" }}'
            elif field not in fields and field not in lost_names:
                yield f"{key}: unknown key; {suggest(field, ['on', *fields])}"
            elif set(condition.given) - {"value", natural} or len(condition.given) > 1:
                yield f"{key}: give either a value or {{ {natural} = ... }}"


def _mesh(case: Case, folder: Path) -> Iterator[str]:
    mesh = case.mesh
    if (mesh.shape is None) == (mesh.file is None):
        yield 'mesh: give either `shape` or `file`, as in shape = "rectangle"'
        return
    for key in sorted(mesh.model_fields_set - _MESH_KEYS[mesh.shape] - {"shape", "boundaries"}):
        yield f"mesh.{key}: has no meaning for a {mesh.shape or 'mesh from a file'}; remove it"
    if places.DOMAIN in mesh.boundaries:
        yield f"mesh.boundaries.{places.DOMAIN}: that name means the whole mesh; rename it"
    if mesh.file is not None:
        if not (path := folder / Path(mesh.file).expanduser()).is_file():
            yield f"mesh.file: there is no file {path}; paths are relative to the case file"
        return
    if (mesh.cells is None) == (mesh.spacing is None):
        yield "mesh.cells: give either `cells` or `spacing`"
    if (dimension := mesh.dimension) is None:
        yield "mesh.blocks: missing; list each block as [lower corner, upper corner]"
        return
    for key in ("size", "origin", "cells"):
        given = getattr(mesh, key)
        if given is not None and len(given) != dimension and (key == "origin" or len(given) != 1):
            yield f"mesh.{key}: give {dimension} numbers, not {len(given)}"
    for index, (lower, upper) in enumerate(mesh.blocks or ()):
        if {len(lower), len(upper)} != {dimension} or min(map(float.__sub__, upper, lower)) <= 0:
            yield f"mesh.blocks[{index}]: give the lower corner, then the upper, in {dimension}D"
    if mesh.diagonal and dimension == 3:
        yield "mesh.diagonal: applies to 2D shapes only; remove it"
    if mesh.cells and math.prod((mesh.cells * dimension)[:dimension]) > MAX_CELLS:
        yield f"mesh.cells: that is more than {MAX_CELLS:,} cells; use fewer"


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
    for name, term in case.objective.items():
        for moment in term.when if isinstance(term.when, list) else ():
            step = moment / time.step
            if not -1e-4 < step < time.steps + 1e-4 or abs(step - round(step)) > 1e-4:
                yield (
                    f"objective.{name}.when: no step ends at {moment:g}; "
                    f"use multiples of {time.step:g} from 0 to {time.end:g}"
                )


def _measured(case: Case) -> Iterator[str]:
    for key, quantity in measured(case).items():
        if (quantity.integrand is None) == (quantity.value is None):
            yield f"{key}: give either `integrand` or `value`"
        elif quantity.integrand and quantity.at:
            yield f"{key}.at: a probe takes `value`, not `integrand`"
        elif quantity.value and quantity.on:
            yield f"{key}.on: an integral takes `integrand`, not `value`"


def _completeness(case: Case, others_sound: bool) -> Iterator[str]:
    if not case.fields:
        yield "flow: there is nothing to solve; add [flow] or [scalars.NAME]"
    used = {name for use in uses(case) for name in names_used(case, use.expression)}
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
