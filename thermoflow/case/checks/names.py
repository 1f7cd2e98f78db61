"""Checks of the names that a case defines, and of those that its expressions use."""

import re
from collections.abc import Collection, Iterator

from thermoflow.case.checks.wording import as_written
from thermoflow.case.references import (
    all_uses,
    definitions,
    has_test_function,
    names_used,
    output_uses,
    regions_used,
    uses,
    with_derived_quantities,
    without_fields,
)
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.shape import SHAPE
from thermoflow.core.errors import nearest, suggest
from thermoflow.language.expression import LOGIC, NAME
from thermoflow.language.names import BUILT_IN, CELL_SIZE, TEST
from thermoflow.physics.base.unknowns import DISPLACEMENT
from thermoflow.physics.registry import FEATURES

_CURES = {name: cure for feature in FEATURES for name, cure in feature.cures.items()}
# Variables of results.nc, beside which quantities and controls are stored.
_RESULT_NAMES = ("time", "iteration", "objective", "gradient_norm")


def clashes(case: ParsedCase) -> Iterator[str]:
    taken = dict.fromkeys((*BUILT_IN, *LOGIC, "velocity", "pressure"), "a built-in name")
    sections = {s: getattr(case, s) for s in ("parameters", "scalars", "data", "controls")}
    taken |= dict.fromkeys(set(case.maps) - set(case.data), "the mask of some images")
    if (law := case.law) and case.conservation_law:
        sections = {"conservation_law.flux": case.conservation_law.flux} | sections
        own = [*law.conserved, *law.definitions] if case.conservation_law.equations else []
        taken |= dict.fromkeys(own, "a variable of the conservation law")
        taken = {
            n: what for n, what in taken.items() if n not in ("velocity", "pressure") or n in own
        }
    sections |= {"states": case.states, "averages": case.averages}
    for feature in case.features:
        names = (unknown.name for unknown in feature.unknowns())
        # A table such as [states.NAME] declares its own name, which is judged with its section's.
        others = [name for name in names if name not in (*case.fields, *feature.path[1:2])]
        taken |= dict.fromkeys(others, f"an unknown of [{feature.key}]")
    taken |= {TEST: "the test function of [weak_terms]"} if has_test_function(case) else {}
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
            elif section in ("controls", "quantities", "states") and name in _RESULT_NAMES:
                yield f"{key}: results.nc has its own '{name}'; rename it"
            elif section == "scalars" and name in ("on", "during"):
                yield f"{key}: '{name}' is a key of boundary conditions; rename it"
            taken.setdefault(name, f"in [{section}]")
    for name, control in case.controls.items():
        for suffix in (*"xyz", "time", "node", "component", "cell", "cells", "corner"):
            if (clash := f"{name}_{suffix}") in (*case.controls, *case.series):
                yield f"controls.{name}: results.nc needs '{clash}' for its coordinates; rename one"
        for kind in control.penalties:
            if f"{name}_{kind}" in case.objective:
                yield f"objective.{name}_{kind}: controls.{name}.{kind} has that name; rename it"


def _defined(case: ParsedCase) -> list[str]:
    defined = [*BUILT_IN, *definitions(case), *case.state_names, *case.controls, *case.quantities]
    if has_test_function(case):
        defined.append(TEST)
    return [*defined, CELL_SIZE, *case.maps, *case.signals]


def unknown_regions(case: ParsedCase, regions: Collection[str]) -> Iterator[str]:
    """Names that could have been regions of a file's mesh, and are none."""
    if set(regions_used(case)) - set(regions):
        yield from _unknown_names(case, [*_defined(case), *regions], set())


def _unknown_names(case: ParsedCase, defined: list[str], excused: set[str]) -> Iterator[str]:
    written = {f"parameters.{name}": value for name, value in case.parameters.items()}
    written |= {use.key: use.expression for use in all_uses(case)}
    for key, expression in written.items():
        for name in expression.names:
            if name not in defined and name not in excused:
                cure = (case.flow and _CURES.get(name)) or suggest(name, defined)
                yield f"{key}: unknown name '{name}'; {cure}"


def misuses(case: ParsedCase, lost_names: set[str]) -> Iterator[str]:
    defined = [*_defined(case), *case.mesh.regions]
    # These are judged once the mesh is read.
    perhaps_regions = set(regions_used(case)) - set(_CURES if case.flow else ())
    yield from _unknown_names(case, defined, lost_names | perhaps_regions)
    for use in all_uses(case):
        composed = case.parameters if use.scope.of_quantities else definitions(case)
        misplaced = use.names - use.allowed - set(composed)
        seen = without_fields(case) if use.scope.of_quantities else case
        for name in sorted(misplaced & {*defined, *perhaps_regions}):
            what = as_written(seen, use.expression, name)
            yield f"{use.key}: {what} cannot be used here; {use.scope.rule}"


def derived_fields(case: ParsedCase) -> Iterator[str]:
    """Fields of `output.derived` that cannot be written under their names, or not at all."""
    written = {*case.shown, *(name for feature in case.features for name in feature.outputs())}
    written |= {DISPLACEMENT.name} if case.moves else set()
    # A feature's name may stand for unknowns that the case has only on request.
    known, offered = {*_defined(case), *case.unknowns}, definitions(case)
    for name, use in zip(case.output.derived, output_uses(case), strict=True):
        if not re.fullmatch(NAME, name):
            yield f"{use.key}: a name is letters, digits and _, with no digit first; rename it"
        elif name in written:
            yield f"{use.key}: the run writes a field '{name}' already; rename it"
        if case.on_grid and "n" in use.names:
            yield (
                f"{use.key}: a grid's fields have a value for each cell, and none on the boundary; "
                "leave out the normal 'n', or measure a quantity with `on`"
            )
        for used in sorted(use.expression.reach(case.parameters) & offered.keys()):
            hidden = {part for part in offered[used].names if not re.fullmatch(NAME, part)}
            if hidden - known - offered.keys():
                yield f"{use.key}: the run does not compute '{used}'; set flow.wall_indices = true"


def circles(case: ParsedCase) -> Iterator[str]:
    derived = with_derived_quantities(case)
    for name, expression in derived.parameters.items():
        if name in names_used(derived, expression):
            section = "parameters" if name in case.parameters else "quantities"
            yield f"{section}.{name}: it is defined in terms of itself; break the circle"


def unused_controls(case: ParsedCase) -> Iterator[str]:
    used, defined = {name for use in uses(case) for name in use.names}, _defined(case)
    # One that is misspelt where it is used has been suggested there.
    used |= {nearest(name, defined) or name for name in used.difference(defined)}
    used |= {SHAPE} if case.shape else set()
    for name in case.controls:
        if name not in used:
            yield f"controls.{name}: unused; use it in an expression, or remove it"
