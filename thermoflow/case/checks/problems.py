"""All checks across the keys of a case that need no mesh. Each yields "key: problem; cure"."""

from collections.abc import Iterator
from pathlib import Path

from thermoflow.case.checks import equations, features, goals, inverse, names, places, timing
from thermoflow.case.checks.features import Dropped
from thermoflow.case.checks.lattice import lattice_problems
from thermoflow.case.checks.law import law_problems
from thermoflow.case.checks.measurements import measurement_problems
from thermoflow.case.checks.mesh import mesh_problems
from thermoflow.case.checks.shape import free_wall_problems, shape_problems
from thermoflow.case.checks.uncertainty import priors, uncertainty
from thermoflow.case.schema import ParsedCase


def find_problems(case: ParsedCase, folder: Path, dropped: Dropped) -> list[str]:
    """Everything wrong with a case, short of what only follows from the keys in `dropped`."""
    broken = {location[0] for location in dropped}
    problems = [*names.clashes(case), *features.signs(case), *names.circles(case)]
    problems += equations.solver_options(case)
    if ("conservation_law", "equations") in dropped or ("conservation_law",) in dropped:
        return problems  # Without the law, no name in an expression can be judged.
    if not any(len(location) == 1 and location[0] != "flow" for location in dropped):
        lost_names = _lost_names(dropped)
        problems += [*names.misuses(case, lost_names), *features.conditions(case, lost_names)]
        problems += names.derived_fields(case)
    problems += [*features.stray_keys(case, dropped), *features.own_problems(case, dropped)]
    if "mesh" not in broken:
        problems += mesh_problems(case, folder)
        if expected := places.expected_places(case.mesh):
            problems += places.unknown_places(case, expected)
            problems += places.clashing_conditions(case, expected)
            problems += free_wall_problems(case, expected)
            # A name in [mesh.boundaries] can use up a side, which then needs no condition.
            renamed = case.mesh.boundaries or case.mesh.axisymmetric or case.mesh.mask
            if not (problems or dropped or renamed or case.on_grid):
                problems += places.missing_conditions(case, expected)
    if "time" not in broken:
        problems += [*timing.steps(case)] or ([] if "cycle" in broken else timing.phases(case))
        problems += [*equations.scheme(case), *lattice_problems(case)]
        problems += features.unmet_needs(case)
    if not broken & {"mesh", "time", "conservation_law"}:
        problems += law_problems(case)
    if "data" not in broken:
        problems += inverse.data(case, folder)
    if "controls" not in broken:
        problems += goals.controls(case)
    if not broken & {"quantities", "objective", "constraints"}:
        problems += goals.quantities(case)
    if not problems and not dropped:
        problems += [*goals.totals(case), *goals.plots(case), *goals.units(case)]
    if not dropped:
        problems += [*timing.beats(case), *goals.constraints(case)]
        problems += [*inverse.tracking(case), *inverse.continuation(case), *inverse.surrogate(case)]
        problems += measurement_problems(case, folder)
        problems += [*priors(case), *uncertainty(case), *shape_problems(case)]
        problems += _omissions(case, others_sound=not problems)
    return problems


def _lost_names(dropped: Dropped) -> set[str]:
    """The names that dropped keys would have defined."""
    lost = {str(location[1]) for location in dropped if len(location) == 2}
    if any(location[0] == "flow" for location in dropped):
        lost |= {"velocity", "pressure"}
    for location in dropped:
        if location[:2] in (("cycle", "phases"), ("conservation_law", "flux")) and location[2:]:
            lost.add(str(location[2]))
    return lost


def _omissions(case: ParsedCase, others_sound: bool) -> Iterator[str]:
    if not case.fields and not case.law:
        yield "flow: there is nothing to solve; add [flow], [scalars.NAME] or [conservation_law]"
    yield from names.unused_controls(case)
    yield from features.empty_conditions(case)
    if case.time.steady and others_sound:
        yield from equations.floating_scalars(case)
