"""The process that `survey` starts. It finds sizes and cheap mistakes, and compiles nothing."""

import math
import pickle
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from thermoflow.adjoint.plan import WORKING_STATES
from thermoflow.builder.size import expected_cells, numbered_footprint
from thermoflow.case.checks import places
from thermoflow.case.identity import same_mesh
from thermoflow.case.loader import CaseFile
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import CaseError, InputError
from thermoflow.elements import size as element_size
from thermoflow.geometry.cache import is_saved, obtain_mesh, stored_facts
from thermoflow.geometry.meshing.shapes import blocks_of
from thermoflow.grids.mesh.grid import Grid
from thermoflow.problem.memory import LIBRARY_BYTES, MB
from thermoflow.runs.cluster.expressions import misshapen_expressions
from thermoflow.runs.cluster.needs import Needs
from thermoflow.runs.cluster.survey import Finding

# A built-in shape of more cells is not made here. The case's own checks know its sides.
SMALL_SHAPE = 200_000
# What the rank that makes a mesh needs for each of its cells.
BYTES_TO_MAKE = 500
# Meshers refuse in these words what is too large for the node that they are on.
_OF_THIS_NODE = "this machine's memory"


@dataclass(frozen=True)
class Sketch:
    """What is known of a mesh, perhaps from a coarser one."""

    cells: float
    places: places.Places
    bounds: list[list[float]]
    is_stored: bool = False


Sketches = list[tuple[CaseFile, Sketch | None]]


def findings(sources: Sequence[CaseFile]) -> Iterator[Finding]:
    """The needs of each case, and the first one's mistakes. The others' show when they run."""
    first, *others = sources
    sketches: Sketches = []
    try:
        yield from _judge(first, sketches)
    except InputError as error:
        if _OF_THIS_NODE not in str(error):
            yield error
            return
        yield "the mesh is too large to be checked on this node; the job itself will check it"
    for source in others:
        try:
            if needs := _needs_unmeshed(source.case) or _needs_meshed(source, sketches):
                yield needs
        except InputError:
            continue


def _judge(source: CaseFile, sketches: Sketches) -> Iterator[Finding]:
    """What is quick comes first, in case the rest is cut short."""
    case = source.case
    if needs := _needs_unmeshed(case):
        yield needs
    if case.mesh.dimension:
        _refuse(misshapen_expressions(case, case.mesh.dimension))
    if (expected_cells(_with_mesh(source, refine=0).case) or 0) > SMALL_SHAPE:
        return
    if needs := _needs_meshed(source, sketches):
        yield needs
    if not (sketch := sketches[0][1]):
        yield "the mesh cannot be made without mesh.refinement, so the job itself will check it"
        return
    checks = (places.unknown_places, places.clashing_conditions, places.missing_conditions)
    _refuse([problem for check in checks for problem in check(case, sketch.places)])
    _refuse([*places.misplaced_slices(case, sketch.bounds)])
    if not case.mesh.dimension:
        _refuse(misshapen_expressions(case, sketch.places.dimension))


def _refuse(problems: Sequence[str]) -> None:
    if problems:
        raise CaseError(*dict.fromkeys(problems))


def _needs_unmeshed(case: ParsedCase) -> Needs | None:
    """Those of a built-in shape. Of several blocks, only the largest is sure to count in full."""
    if not ((fewest := expected_cells(case)) and (dimension := case.mesh.dimension)):
        return None
    numbered_footprint(case, dimension, fewest)
    blocks, _ = blocks_of(case.mesh)
    volumes = np.diff(blocks, axis=1).prod(axis=(1, 2))
    most = fewest * min(volumes.sum(), np.ptp(blocks, axis=(0, 1)).prod()) / volumes.max()
    low, high = (estimate(case, dimension, cells, is_stored=False) for cells in (fewest, most))
    return replace(high, least=low.least)


def _needs_meshed(source: CaseFile, sketches: Sketches) -> Needs | None:
    """Designs often share a mesh, so `sketches` keeps those that have been made."""
    if not any(same_mesh(other, source) for other, _ in sketches):
        sketches.append((source, _sketch(source)))
    sketch = next(found for other, found in sketches if same_mesh(other, source))
    if sketch is None:
        return None
    numbered_footprint(source.case, sketch.places.dimension, sketch.cells)
    return estimate(source.case, sketch.places.dimension, sketch.cells, sketch.is_stored)


def _sketch(source: CaseFile) -> Sketch | None:
    """The stored mesh, or else one that is made without refinement. None if only that one fails."""
    settings = source.case.mesh
    if source.case.on_grid:
        grid = Grid(source, MPI.COMM_SELF)
        return Sketch(grid.cell_count, grid.places, grid.bounds.tolist())
    unrefined = _with_mesh(source, refine=0)
    stored = facts = stored_facts(unrefined)
    finer = settings.refinement if is_saved(settings) else 1.0
    if facts is None:
        # A small shape is made as it is, since a coarser one may lack some of its names.
        finer = 1.0 if expected_cells(source.case) else settings.refinement
        coarse = _with_mesh(unrefined, refinement=settings.refinement / finer)
        try:
            facts = obtain_mesh(coarse, MPI.COMM_SELF).facts
        except InputError:
            if finer > 1:
                return None
            raise
    cells = facts.cell_count * (finer * 2**settings.refine) ** facts.places.dimension
    return Sketch(cells, facts.places, facts.bounds, is_stored=stored is not None)


def _with_mesh(source: CaseFile, **changes: float) -> CaseFile:
    settings = source.case.mesh
    differing = {key: value for key, value in changes.items() if getattr(settings, key) != value}
    mesh = settings.model_copy(update=differing)
    return replace(source, case=source.case.model_copy(update={"mesh": mesh}))


def estimate(case: ParsedCase, dimension: int, cells: float, is_stored: bool) -> Needs:
    """The needs of a case on so many cells."""
    footprint = numbered_footprint(case, dimension, cells)
    unknowns = footprint.unknowns
    if case.on_grid:
        solvers, state, serial = footprint.bytes_to_solve, 8 * footprint.indices, 0.0
    else:
        solvers = element_size.solver_bytes(case, dimension, int(unknowns))
        solvers += element_size.mesh_bytes(case, dimension, cells)
        state = 8 * unknowns * (case.time.order + 1)
        serial = 0.0 if is_stored else BYTES_TO_MAKE * cells / 2 ** (dimension * case.mesh.refine)
    if case.optimizer.method == "newton_cg":
        state *= 2  # Each has its tangent beside it.
    fewest, most = _stored_bytes(case, state)
    return Needs(
        least=footprint.bytes_to_solve / MB,
        working=(solvers + fewest) / MB,
        ample=(solvers + most) / MB,
        serial=serial / MB,
        libraries=LIBRARY_BYTES / MB,
    )


def _stored_bytes(case: ParsedCase, state: float) -> tuple[float, float]:
    """The memory for stored states with which a gradient is affordable, and all that it can use."""
    settings, everything = case.checkpointing, (case.time.steps + 1) * state
    if not (case.controls and case.has_objective):
        return 0.0, 0.0
    if settings.schedule == "all":
        return everything, everything
    if settings.memory is not None:
        return (min(settings.memory, everything),) * 2
    # With so many snapshots, no step is replayed more than twice.
    snapshots = settings.snapshots or math.isqrt(2 * case.time.steps)
    few = min((snapshots + WORKING_STATES) * state, everything)
    return few, everything if settings.schedule == "auto" and not settings.snapshots else few


def main(folder: Path) -> None:
    with (folder / "findings").open("wb", buffering=0) as file:
        for finding in findings(pickle.loads((folder / "cases").read_bytes())):
            pickle.dump(finding, file)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
