"""Relaxation speeds from a case's data, by a coarse trial run.

The waves of a Riemann problem can be twice as fast as any in its initial state, so that state alone
does not tell. Once chosen, the speed and the step stay fixed, or the objective would have no
derivative.
"""

import math
from collections.abc import Callable

import numpy as np

from thermoflow.case.data.variants import bare_case, changed, settle, twin_case
from thermoflow.case.loader import CaseFile
from thermoflow.case.timing.law_step import cell_sizes
from thermoflow.core.errors import CaseError
from thermoflow.grids.laws.problem import LawProblem

KEY = "conservation_law.speeds"
# An optimiser tries controls whose waves are faster than those of the first.
MARGIN, CONTROLLED_MARGIN = 1.1, 1.5
TRIAL_CELLS = {1: 400, 2: 100, 3: 32}
TRIAL_FACTORS = (2.5, 10, 100)

Build = Callable[[CaseFile], LawProblem]


def with_speeds(source: CaseFile, build: Build) -> CaseFile:
    """The case with a relaxation speed chosen for it.

    It also covers the runs that give its data, if they are this case with changes.
    """
    twins = (twin_case(source, n) for n, d in source.case.data.items() if d.field and not d.case)
    bare = bare_case(source.table, source.path, source.stacks)
    trials = {str(trial.table): trial for trial in (bare, *twins)}
    margin = CONTROLLED_MARGIN if source.case.controls else MARGIN
    speed = max(_needed(trial, build, margin) for trial in trials.values() if _lacks_speeds(trial))
    if not 1e-100 < speed < 1e100:
        raise CaseError(
            f"{KEY}: no wave moves in the initial state, so none can be chosen; give one"
        )
    unit = 10.0 ** (math.floor(math.log10(speed)) - 1)
    return settle(source, {KEY: float(f"{math.ceil(speed / unit) * unit:.3g}")})


def _lacks_speeds(source: CaseFile) -> bool:
    return bool(source.case.conservation_law and not source.case.conservation_law.speeds)


def _needed(source: CaseFile, build: Build, margin: float) -> float:
    def trial(speed: float, mesh: dict[str, list[int]]) -> LawProblem:
        table = changed(source.table, {KEY: speed, "checkpointing.schedule": "revolve", **mesh})
        table["time"].pop("step", None)
        # The waves that count are those at equilibrium.
        if table["conservation_law"].get("epsilon"):
            table["conservation_law"]["epsilon"] = 1e-30
        return build(bare_case(table, source.path, source.stacks))

    sizes, end = cell_sizes(source.case), source.case.time.end
    assert sizes and end
    problem = trial(min(sizes) / end, {})
    controls = problem.controls
    first, _ = problem.look_ahead(controls.initial, 0)
    bounds = (
        np.where(np.isfinite(b), b, controls.initial) for b in (controls.lower, controls.upper)
    )
    has_bounds = any(control.settings.lower and control.settings.upper for control in controls)
    bounded = max(problem.look_ahead(bound, 0)[0] for bound in bounds) if has_bounds else 0.0
    cells = problem.domain.counts.clip(max=TRIAL_CELLS[len(sizes)]).tolist()
    for factor in TRIAL_FACTORS if first > 1e-100 else ():
        problem = trial(factor * first, {"mesh.cells": cells})
        fastest, sound = problem.look_ahead(problem.controls.initial, problem.case.time.steps)
        if sound and fastest <= factor * first:
            return max(margin * max(first, fastest), bounded)
    if first > 1e-100:
        raise CaseError(f"{KEY}: a trial run fails at every speed; give one, or set order = 1")
    return bounded
