"""Estimates of the memory that finite elements need."""

from thermoflow.case.schema import ParsedCase
from thermoflow.elements.model.spaces import element_of
from thermoflow.elements.solvers.presets import is_direct
from thermoflow.problem.memory import Footprint


def footprint(case: ParsedCase, dimension: int, cells: float) -> Footprint:
    """A low estimate for a mesh of so many cells."""
    vertices = cells / cells_in_square(case, dimension)
    unknowns = vertices * sum(
        (dimension if name == "velocity" else 1)
        * (1 if element_of(case, name) == "vertex" else 2**dimension)
        for name in case.fields
    )
    least = solver_bytes(case, dimension, int(unknowns)) / 4 + mesh_bytes(case, dimension, cells)
    # Cells, faces, edges and vertices are numbered together. A state holds earlier levels too.
    parts = cells * {2: 3, 3: 13 / 3}[dimension]
    return Footprint(unknowns, least, 0.0, max(parts, unknowns * (1 if case.time.steady else 2)))


def solver_bytes(case: ParsedCase, dimension: int, unknowns: int) -> int:
    """A rough estimate: matrices, and factors where the solver is direct."""
    per_unknown: float = {2: 3_000, 3: 7_000}[dimension]
    if case.time.scheme == "projection":
        per_unknown = 900 if element_of(case, case.fields[0]) == "vertex" else 1_500
    if is_direct(case, dimension, unknowns):
        per_unknown += 2_000 if dimension == 2 else 4_000 + 400 * unknowns ** (1 / 3)
    return int(per_unknown * unknowns)


def mesh_bytes(case: ParsedCase, dimension: int, cells: float) -> int:
    """What Firedrake holds of a mesh. Beside the solvers of other schemes it is negligible."""
    return int({2: 250, 3: 600}[dimension] * cells) if case.time.scheme == "projection" else 0


def cells_in_square(case: ParsedCase, dimension: int) -> int:
    """How many cells a square or a cube is cut into."""
    return 1 if case.mesh.diagonal == "none" else {2: 2, 3: 6}[dimension]
