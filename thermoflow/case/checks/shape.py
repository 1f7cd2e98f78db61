"""Checks of `[shape]`: by itself, and against the names on the mesh."""

import math
from collections.abc import Iterator

from thermoflow.case.checks.places import Places
from thermoflow.case.references import uses
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.shape import DISTORTION, SHAPE
from thermoflow.core.errors import suggest
from thermoflow.language.names import AXIS
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries

# A lattice's metric is a full matrix, and each of its columns takes a solve.
MOST_CONTROL_POINTS = 1000


def shape_problems(case: ParsedCase) -> Iterator[str]:
    if not (shape := case.shape):
        return
    if case.on_grid:
        yield "shape: a grid cannot change its shape; choose a time.scheme with finite elements"
    if case.controls[SHAPE] != shape.control:
        yield f"controls.{SHAPE}: [shape] adds a control of that name; rename this one"
    if DISTORTION in (*case.objective, *case.constraints):
        yield f"shape: it adds the term '{DISTORTION}'; rename the case's own"
    if shape.lattice and min(shape.lattice) < 2:
        yield "shape.lattice: give 2 or more control points along each axis"
    if shape.box and not all(low < high for low, high in zip(*shape.box, strict=False)):
        yield "shape.box: give the lower corner first, and then the upper one"
    if case.uncertainty:
        yield "uncertainty: a shape has no prior, and so no error bars; remove one of the tables"
    yield from _carried_along(case)


def free_wall_problems(case: ParsedCase, places: Places) -> Iterator[str]:
    if not (shape := case.shape):
        return
    for name in shape.on:
        if name not in places.boundaries:
            yield f"shape.on: the mesh has no boundary '{name}'; {suggest(name, places.boundaries)}"
        elif name == AXIS and case.mesh.axisymmetric:
            yield "shape.on: the axis cannot move, though walls slide along it; remove it"
    if shape.box and {len(corner) for corner in shape.box} != {places.dimension}:
        yield f"shape.box: give each corner {places.dimension} coordinates, as the mesh has"
    if shape.lattice and len(shape.lattice) not in (1, places.dimension):
        yield f"shape.lattice: give one number, or {places.dimension}, one for each axis"
    elif shape.lattice and _control_points(shape.lattice, places.dimension) > MOST_CONTROL_POINTS:
        yield (
            f"shape.lattice: it has over {MOST_CONTROL_POINTS} control points; take fewer, or "
            "remove it, so that each vertex moves by itself"
        )
    for feature in on_boundaries(case.features):
        shared = places.patches(feature.on) & places.patches(shape.on)
        if shared and (reason := _why_it_must_stay(feature)):
            names = ", ".join(f"'{name}'" for name in shape.on if places.patches([name]) & shared)
            yield (
                f"shape.on: {feature.key} {reason} on {names}, and only a wall at rest can be "
                "free; take it out of shape.on, or split it with [mesh.boundaries]"
            )


def _control_points(counts: list[int], dimension: int) -> int:
    return math.prod(counts) ** (dimension // len(counts))


def _why_it_must_stay(feature: BoundaryFeature) -> str | None:
    if feature.moves_mesh:
        return "moves the wall in time"
    if feature.opens:
        return "makes an opening"
    if feature.kind and not (feature.is_still or feature.slides):
        return "gives an inflow or another velocity that is not plainly 0"
    return None


def _carried_along(case: ParsedCase) -> Iterator[str]:
    """Data at the nodes would move with them. That does no harm to a start, or on a boundary."""
    for use in uses(case):
        if not (use.key.endswith(".initial") or use.key.startswith("boundaries.")):
            for name in sorted(use.names & set(case.maps)):
                yield (
                    f"{use.key}: the data '{name}' would move with the mesh as [shape] deforms it; "
                    "use an expression of position in its place"
                )
    for name, table in case.measurements.items():
        if table.field in case.state_names and table.field not in case.curves:
            yield (
                f"measurements.{name}.field: fields cannot be measured on a mesh that [shape] "
                "deforms; measure a quantity, such as a probe or a flow rate"
            )
