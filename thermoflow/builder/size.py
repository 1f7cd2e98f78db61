"""Refusals of cases that are too large, made before the memory is asked for.

The estimates are low ones, so that no case is refused that would have run.
"""

import numpy as np
from mpi4py import MPI

from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import CaseError
from thermoflow.elements import size as element_size
from thermoflow.geometry.meshing.shapes import blocks_of
from thermoflow.grids.mesh import size as grid_size
from thermoflow.problem import memory

# PETSc counts in 32 bits, and a state holds several values for each unknown.
MOST_UNKNOWNS = 1_000_000_000


def expected_cells(case: ParsedCase) -> float | None:
    """The number of cells of a shape that is cut from one grid and not masked; otherwise None."""
    mesh = case.mesh
    if mesh.file or mesh.parts or (mesh.mask and not case.on_grid):
        return None
    blocks, spacing = blocks_of(mesh)
    squares = np.prod(np.diff(blocks, axis=1)[:, 0] / spacing, axis=1).max()
    squares *= 2.0 ** (len(spacing) * mesh.refine)
    return float(squares) * (
        1 if case.on_grid else element_size.cells_in_square(case, len(spacing))
    )


def check_unknowns(
    case: ParsedCase, comm: MPI.Comm, dimension: int, cells: float, dry: bool
) -> None:
    """Refuse a mesh whose unknowns would not fit in memory.

    A `dry` problem is only looked at, perhaps for a larger machine.
    """
    method = grid_size if case.on_grid else element_size
    footprint = method.footprint(case, dimension, cells)
    what = f"mesh: its {footprint.unknowns:.2g} unknowns"
    if footprint.unknowns > MOST_UNKNOWNS:
        raise CaseError(f"{what} are more than {MOST_UNKNOWNS:,}; use larger cells")
    needed = footprint.bytes_to_inspect if dry else footprint.bytes_to_solve
    memory.require(comm, needed, what, "use larger cells, or more nodes")
