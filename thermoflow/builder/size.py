"""Refusals of cases that are too large, made before the memory is asked for.

The estimates are low ones, so that no case is refused that would have run.
"""

import numpy as np
from mpi4py import MPI

from thermoflow.case.schema import ParsedCase
from thermoflow.elements import size as element_size
from thermoflow.geometry.meshing.shapes import blocks_of
from thermoflow.grids.mesh import size as grid_size
from thermoflow.linalg.indices import require_indices
from thermoflow.problem import memory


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


def numbered_footprint(case: ParsedCase, dimension: int, cells: float) -> memory.Footprint:
    """A case's size on so many cells. One that PETSc could not number is refused."""
    footprint = (grid_size if case.on_grid else element_size).footprint(case, dimension, cells)
    counted = f"mesh: its {footprint.unknowns:.2g} unknowns take {footprint.indices:.2g} indices"
    require_indices(footprint.indices, f"{counted}, which", "use larger cells")
    return footprint


def check_unknowns(
    case: ParsedCase, comm: MPI.Comm, dimension: int, cells: float, dry: bool
) -> None:
    """Refuse a mesh whose unknowns could not be numbered, or would not fit in memory.

    A `dry` problem is only looked at, perhaps for a larger machine.
    """
    footprint = numbered_footprint(case, dimension, cells)
    what = f"mesh: its {footprint.unknowns:.2g} unknowns"
    needed = footprint.bytes_to_inspect if dry else footprint.bytes_to_solve
    memory.require(comm, needed, what, "use larger cells, or more nodes")
