"""An estimate of the memory that a structured grid needs."""

from thermoflow.case.checks.lattice import is_still
from thermoflow.case.schema import ParsedCase
from thermoflow.problem.memory import Footprint

BYTES_A_CELL = 100


def footprint(case: ParsedCase, dimension: int, cells: float) -> Footprint:
    """A low estimate for a grid of so many cells."""
    unknowns = cells * len(case.fields)
    moving = [name for name in case.scalars if not is_still(case, name)]
    populations = (9 if dimension == 2 else 19) * cells * len(moving)
    # The lattice holds at least three levels of its populations.
    least = 100 * unknowns + 24 * populations
    return Footprint(unknowns, least, cells * BYTES_A_CELL, max(unknowns, populations))
