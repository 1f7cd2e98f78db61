"""The trust region in which a coarse model proposes controls, and the fine case judges them."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.errors import SolveError
from thermoflow.linalg.ordering import Ordering
from thermoflow.optimize.continuation import Carry
from thermoflow.optimize.surrogate.coarse_model import OBJECTIVE, CoarseModel, Figures, figures_of
from thermoflow.optimize.surrogate.fine_run import FineRun
from thermoflow.problem.limits import Target
from thermoflow.problem.problem import DiscreteProblem
from thermoflow.store.checkpoints import Checkpoint

# The radius halves if a trial gains less than the first share of what was predicted. It doubles if
# one that reached it gains more than the second.
POOR, GOOD = 0.25, 0.75
# A gain counts only if it exceeds so many of its standard errors.
SIGNIFICANCE = 2.0


@dataclass(frozen=True)
class Correction:
    """One run of the fine case. The first is at the first control."""

    figures: Figures
    """It is empty if the run failed."""
    terms: dict[str, float]
    scatter: float
    predicted: float | None
    """The objective that the model expected."""
    accepted: bool
    radius: float
    gradient_norm: float
    """That of the coarse case there."""


class TrustRegion:
    """`observe(due)` is called after each fine step. It is `due` a checkpoint after all else."""

    def __init__(
        self, fine: DiscreteProblem, coarse: DiscreteProblem, carry: Carry, control: Array
    ) -> None:
        assert fine.case.surrogate
        self.fine, self._settings, self._carry = fine, fine.case.surrogate, carry
        self.model, self.radius = CoarseModel(coarse, control), self._settings.radius
        self.corrections: list[Correction] = []
        self.targets: dict[str, Target] = {}
        self.ending: str | None = None
        """Why it has ended: `"converged"`, `"scatter"`, `"unfinished"`, `"stuck"` or `"limit"`."""
        self._run, self._saves = FineRun(), 0
        self._state: Array | None = None
        self._starts: dict[str, list[float]] = {}

    @property
    def best(self) -> Correction:
        return [found for found in self.corrections if found.accepted][-1]

    @property
    def control(self) -> Array:
        """The best one, for the fine case."""
        return self._carry(self.model.problem, self.model.centre, self.fine)

    def excesses(self, figures: Figures) -> dict[str, float]:
        """By how much each constraint is missed, beyond its tolerance."""
        found = {}
        for name, target in self.targets.items():
            below = target.lower[0] - figures[f"{name}.lowest"]
            above = figures[f"{name}.highest"] - target.upper[0]
            found[name] = max(0.0, max(below, above) - target.tolerance)
        return found

    def run(self, observe: Callable[[bool], None]) -> None:
        if not self.corrections:
            self._begin(observe)
            observe(True)
        while not self.ending:
            self.ending = self._try_next(observe)
            observe(True)

    def snapshot(self) -> tuple[int, dict[str, Any], dict[str, tuple[Ordering, list[Array]]]]:
        """The progress, the record and the vectors of a checkpoint."""
        self._saves += 1
        record = {
            "saves": self._saves,
            "corrections": [asdict(found) for found in self.corrections],
            "starts": self._starts,
            "radius": self.radius,
            "ending": None if self.ending in ("limit", "unfinished") else self.ending,
            "model": self.model.record(),
            "run": self._run.record(),
            "beats": self.fine.beats,
        }
        groups = {"model": (self.model.problem.controls.ordering, self.model.vectors())}
        if self._state is not None:
            groups["state"] = (self.fine.state_ordering, [self._state])
        return self._saves, record, groups

    def resume(self, checkpoint: Checkpoint) -> None:
        record = checkpoint.record
        self._saves, self.radius, self.ending = record["saves"], record["radius"], record["ending"]
        self.corrections = [Correction(**entry) for entry in record["corrections"]]
        self._run = FineRun(**record["run"])
        self.fine.repeat(record["beats"])
        if self._run.next_step:
            self._state = self.fine.stored_state(checkpoint)
        self._aim(record["starts"])
        vectors = checkpoint.vectors("model", self.model.problem.controls.ordering)
        self.model.restore(record["model"], vectors, self.targets)

    def _begin(self, observe: Callable[[bool], None]) -> None:
        centre = self.model.centre
        if not self._run.next_step:
            self.fine.count_beats(self.control, settling=False)
        figures = self._measure(centre, observe)
        self._aim({name: values.tolist() for name, values in self._run.values(self.fine).items()})
        self.model.begin(figures, self.targets)
        self._note(figures, centre, predicted=None, accepted=True)

    def _aim(self, starts: dict[str, list[float]]) -> None:
        """The fine constraints' bounds, from their values at the first control."""
        self._starts, case = starts, self.fine.case
        for constraint in self.fine.constraints if starts else ():
            limit, start = case.constraints[constraint.name], starts[constraint.name]
            constraint.target = Target.at_start(limit, start, 0.0, case.solver.tolerance)
            self.targets[constraint.name] = constraint.target

    def _try_next(self, observe: Callable[[bool], None]) -> str | None:
        """One trial. It tells why the search ends, if it does."""
        if len(self.corrections) > self._settings.max_corrections:
            return "limit"
        model, best = self.model, self.best
        trial = model.minimise(self.radius, self.targets, lambda: observe(True))
        expected, length = model.predicted(trial), self._length(trial - model.centre)
        hoped = self._merit(best.figures) - self._merit(expected)
        is_feasible = not any(self.excesses(best.figures).values())
        least = self._settings.tolerance * abs(best.figures[OBJECTIVE])
        if is_feasible and hoped <= max(least, SIGNIFICANCE * best.scatter):
            if model.is_cut_short:
                model.solves = 0  # So a run that is resumed goes on with them.
                return "unfinished"
            return "converged" if hoped <= least else "scatter"
        if hoped <= 0 or not length:
            return "stuck"
        try:
            figures = self._measure(trial, observe)
        except SolveError:
            self._note({}, trial, expected[OBJECTIVE], accepted=False)
            self.radius = length / 4
            return None
        gain = self._merit(best.figures) - self._merit(figures)
        error = math.hypot(best.scatter, self._run.scatter) / math.sqrt(2)
        accepted = gain > (SIGNIFICANCE * error if is_feasible else 0.0)
        model.learn(trial, figures, recentre=accepted)
        self._note(figures, trial, expected[OBJECTIVE], accepted)
        if not accepted or gain < POOR * hoped:
            self.radius = length / 2
        elif gain > GOOD * hoped and length > 0.99 * self.radius:
            self.radius *= 2
        return None

    def _measure(self, control: Array, observe: Callable[[bool], None]) -> Figures:
        carried = self._carry(self.model.problem, control, self.fine)
        for state in self._run.steps(self.fine, carried, self._state):
            self._state = state
            observe(False)
        return figures_of(self._run.objective, self._run.values(self.fine))

    def _note(
        self, figures: Figures, control: Array, predicted: float | None, accepted: bool
    ) -> None:
        """Keep what the fine run has found, and make ready for the next trial."""
        coarse, run, state = self.model.problem, self._run, self.model.state
        gradient = coarse.gradient(control) if predicted is None else state.gradient
        norm = coarse.controls.gradient_norm(control, gradient)
        found = Correction(figures, run.terms, run.scatter, predicted, accepted, self.radius, norm)
        self.corrections.append(found)
        self._run, self._state, self.model.solves = FineRun(), None, 0

    def _merit(self, figures: Figures) -> float:
        """The objective, with a price on what the constraints miss."""
        excesses = self.excesses(figures).items()
        return figures[OBJECTIVE] + sum(self.model.price(name) * miss for name, miss in excesses)

    def _length(self, step: Array) -> float:
        """The largest change in any value of a control, over that control's scale."""
        controls = self.model.problem.controls
        own = (np.abs(v).max(initial=0) / c.settings.scale for c, v in controls.split(step).items())
        return float(controls.comm.allreduce(max(own), op=max))
