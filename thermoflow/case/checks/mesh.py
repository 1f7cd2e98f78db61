"""Checks of `[mesh]` that need no mesh."""

import math
from collections.abc import Iterator
from pathlib import Path

from thermoflow.case.checks.places import built_in_sides
from thermoflow.case.checks.wording import as_written
from thermoflow.case.references import definitions, names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.geometry import Mesh, Part
from thermoflow.core.errors import suggest
from thermoflow.language.names import AXIS, DOMAIN, SIDES, WALL
from thermoflow.readers.cad_units import states_unit
from thermoflow.readers.text import resolve

MAX_CELLS = 200_000_000
_SHARED_KEYS = {
    "shape", "boundaries", "regions", "displacement", "axisymmetric", "spacing", "grading",
    "refinement", "refine", "layers",
}  # fmt: skip
_KEYS = {
    "interval": {"size", "origin", "cells", "periodic"},
    "rectangle": {"size", "origin", "cells", "diagonal", "mask", "periodic"},
    "box": {"size", "origin", "cells", "mask", "periodic"},
    "blocks": {"blocks", "cells", "diagonal", "mask"},
    "parts": {"parts", "rounded", "sizes"},
    None: {"file", "scale", "sizes", "unit", "tags", "tag_array", "periodic"},
}


def mesh_problems(case: ParsedCase, folder: Path) -> Iterator[str]:
    mesh = case.mesh
    if (mesh.shape is None) == (mesh.file is None):
        yield 'mesh: give either `shape` or `file`, as in shape = "rectangle"'
        return
    for key in sorted(mesh.model_fields_set - _KEYS[mesh.shape] - _SHARED_KEYS):
        what = f'shape = "{mesh.shape}"' if mesh.shape else "a mesh from a file"
        yield f"mesh.{key}: has no meaning for {what}; remove it"
    yield from _formulas(case)
    if mesh.layers and case.on_grid:
        yield "mesh.layers: a grid's cells are all alike; remove them"
    if mesh.axisymmetric and mesh.dimension == 3:
        yield "mesh.axisymmetric: it turns a 2D mesh about the x axis; give one, or remove it"
    if mesh.periodic and mesh.displacement:
        yield "mesh.displacement: it cannot move a periodic mesh; remove one of the two"
    if "y" in mesh.periodic and mesh.axisymmetric:
        yield 'mesh.periodic: y is the radius of an axisymmetric mesh; give "x" alone'
    if mesh.file is not None:
        yield from _files(mesh, resolve(folder, mesh.file), folder)
    elif mesh.shape == "parts":
        yield from _parts(mesh)
    else:
        yield from _grid(mesh)


def _files(mesh: Mesh, path: Path, folder: Path) -> Iterator[str]:
    if not (path.is_file() or path.is_dir()):
        yield f"mesh.file: there is no file {path}; paths are relative to the case file"
    for name in mesh.tags or ():
        if not (tags := resolve(folder, name)).is_file():
            yield f"mesh.tags: there is no file {tags}; paths are relative to the case file"
    if mesh.unit and not states_unit(path):
        yield "mesh.unit: only STEP and IGES files state a unit to convert from; use mesh.scale"


def _formulas(case: ParsedCase) -> Iterator[str]:
    mesh = case.mesh
    if DOMAIN in mesh.boundaries:
        yield f"mesh.boundaries.{DOMAIN}: that name means the whole mesh; rename it"
    if mesh.axisymmetric and AXIS in mesh.boundaries:
        yield f"mesh.boundaries.{AXIS}: the facets on y = 0 have that name already; remove it"
    for name in mesh.regions:
        if name in (DOMAIN, *SIDES, WALL, AXIS, *mesh.boundaries):
            yield f"mesh.regions.{name}: that name is taken by a boundary or the whole; rename it"
    changing = {"t", *case.fields, *case.controls, *case.quantities, *case.data, *case.signals}
    changing |= {"n"} if mesh.shape else set()
    for key, formula in mesh.formulas.items():
        known = [*"xyz", "pi", *case.parameters]
        known += ["n", *built_in_sides(mesh)] if key.startswith("boundaries.") else []
        for unknown in sorted(names_used(case, formula) - set(known)):
            if unknown in changing:
                what = as_written(case, formula, unknown)
                yield f"mesh.{key}: {what} cannot be used here; it can use position"
            elif mesh.shape and unknown not in definitions(
                case
            ):  # A file's names are not yet known.
                yield f"mesh.{key}: unknown name '{unknown}'; {suggest(unknown, known)}"


def _grid(mesh: Mesh) -> Iterator[str]:
    if (mesh.cells is None) == (mesh.spacing is None):
        yield "mesh.cells: give either `cells` or `spacing`"
    if (dimension := mesh.dimension) is None:
        yield "mesh.blocks: missing; list each block as [lower corner, upper corner]"
        return
    for key in ("size", "origin", "cells"):
        numbers = getattr(mesh, key)
        if (
            numbers is not None
            and len(numbers) != dimension
            and (key == "origin" or len(numbers) != 1)
        ):
            yield f"mesh.{key}: give {dimension} numbers, not {len(numbers)}"
    for index, (lower, upper) in enumerate(mesh.blocks or ()):
        if {len(lower), len(upper)} != {dimension} or min(map(float.__sub__, upper, lower)) <= 0:
            yield f"mesh.blocks[{index}]: give the lower corner, then the upper, in {dimension}D"
    if mesh.diagonal and dimension == 3:
        yield "mesh.diagonal: applies to 2D shapes only; remove it"
    for axis in sorted(set(mesh.periodic) - set("xyz"[:dimension])):
        yield f"mesh.periodic: a {dimension}D mesh has no {axis}; remove it"
    if mesh.cells and math.prod((mesh.cells * dimension)[:dimension]) > MAX_CELLS:
        yield f"mesh.cells: that is more than {MAX_CELLS:,} cells; use fewer"


def _parts(mesh: Mesh) -> Iterator[str]:
    if mesh.spacing is None:
        yield "mesh.spacing: missing; give the size of a cell"
    if not mesh.parts:
        yield "mesh.parts: missing; add one, such as tank = { ball = [0, 0], radius = 1 }"
    for index, (name, part) in enumerate(mesh.parts.items()):
        if index == 0 and part.remove:
            yield f"mesh.parts.{name}: there is nothing to remove it from yet; move it down"
        if problem := _part(part, mesh.dimension):
            yield f"mesh.parts.{name}: {problem}"


def _part(part: Part, dimension: int | None) -> str | None:
    if len(part.kinds) != 1:
        return "give one of `box`, `polygon`, `cylinder` and `ball`"
    (kind,) = part.kinds
    if any(len(point) != dimension for point in part.points):
        return f"give {dimension} coordinates for each point, as for the first"
    if {"polygon": 2, "cylinder": 3}.get(kind, dimension) != dimension:
        return f"there is no {kind} in {dimension}D; use another kind of part"
    if len(part.radius or ()) not in {"cylinder": (1, 2), "ball": (1,)}.get(kind, (0,)):
        return "give a ball one `radius`, a cylinder one or two, and other parts none"
    if part.box and min(map(float.__sub__, part.box[1], part.box[0])) <= 0:
        return "give the lower corner, then the upper"
    if part.cylinder and part.cylinder[0] == part.cylinder[1]:
        return "its two ends are the same point; move one"
    return None
