"""The step of a conservation law, which follows from its relaxation speeds."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from thermoflow.case.schema import ParsedCase

COURANT = 0.75
# Beyond this, the scheme that minmod's upwind branch stands for is unstable. The limiter keeps the
# solution in check all the same, but not its derivatives.
DIFFERENTIABLE = 0.5


def cell_sizes(case: ParsedCase) -> list[float] | None:
    """The cells' size along each axis of an interval, a rectangle or a box, if [mesh] is sound."""
    mesh = case.mesh
    try:
        size = np.ones(mesh.dimension or 0) * (mesh.size or 1.0)
        counts = np.array(mesh.cells or size / (mesh.spacing or np.nan)) * mesh.refinement
        sizes = size / np.round(counts + 1e-6).clip(min=1) / 2**mesh.refine
    except ValueError:
        return None
    return sizes.tolist() if sizes.size and np.isfinite(sizes).all() else None


def crossings(case: ParsedCase) -> float | None:
    """How many cells the fastest population crosses in a unit of time, summed over the axes."""
    law, sizes = case.conservation_law, cell_sizes(case)
    if not (law and law.speeds and sizes):
        return None
    return max(law.speeds) / (2 * law.share) * sum(1 / size for size in sizes)


def with_step(case: ParsedCase) -> ParsedCase:
    """The longest step within the Courant number on which all the case's listed times fall."""
    law, time = case.conservation_law, case.time
    if not law:
        return case
    if "order" in time.model_fields_set - law.model_fields_set:
        law = law.model_copy(update={"order": time.order})
        case = case.model_copy(update={"conservation_law": law})
    changes: dict[str, object] = (
        {} if "scheme" in time.model_fields_set else {"scheme": "relaxation"}
    )
    if time.end and not time.step and (rate := crossings(case)):
        courant = law.courant or (DIFFERENTIABLE if law.order == 2 and case.controls else COURANT)
        steps = math.ceil(time.end * rate / courant * (1 - 1e-12))
        unit = 1
        for moment in _moments(case):
            finer = math.lcm(unit, Fraction(moment / time.end).limit_denominator(10**4).denominator)
            unit = finer if finer <= max(steps, 1000) else unit
        changes["step"] = time.end / (unit * math.ceil(steps / unit))
    return case.model_copy(update={"time": time.model_copy(update=changes)})


def _moments(case: ParsedCase) -> Iterator[float]:
    for term in case.objective.values():
        if not isinstance(term.when, str):
            yield from term.when if isinstance(term.when, list) else term.when.values()
