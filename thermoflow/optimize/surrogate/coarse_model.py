"""The coarse variant of a case, corrected to agree with the case itself near one control.

Each figure F of the fine case, be it the objective or the highest or lowest value of a constraint,
is modelled from the coarse one C. About the centre c0,

    F(c) = ratio (C(c) + gap + slope . (c - c0))

The gap makes that exact at the centre. The slope and the objective's ratio are fitted to all other
runs. A constraint's ratio is 1.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from thermoflow.case.sections.goals import Limit
from thermoflow.core.arrays import Array
from thermoflow.optimize.criteria import has_converged, target_norm
from thermoflow.optimize.lagrangian import Multipliers
from thermoflow.optimize.minimize import StalledError, minimize
from thermoflow.optimize.scales import gauge
from thermoflow.optimize.state import OptimizerState
from thermoflow.optimize.surrogate import secants
from thermoflow.problem.limits import Pull, Target
from thermoflow.problem.problem import DiscreteProblem

OBJECTIVE = "objective"
LARGEST_RATIO = 10.0
Figures = dict[str, float]
"""The objective, and `NAME.lowest` and `NAME.highest` for each constraint."""


def figures_of(objective: float, constraints: Mapping[str, Array]) -> Figures:
    found = {OBJECTIVE: objective}
    for name, values in constraints.items():
        found |= {f"{name}.lowest": float(values.min()), f"{name}.highest": float(values.max())}
    return found


class CoarseModel:
    """It keeps the multipliers and the optimiser's memory from one trial to the next."""

    def __init__(self, problem: DiscreteProblem, control: Array) -> None:
        self.problem, self.centre = problem, control
        self.state = OptimizerState(control, np.zeros_like(control))
        self.ratio, self.solves = 1.0, 0
        self.is_cut_short = False
        """Whether the latest solve was still gaining when it met its limit of iterations."""
        self.gaps: Figures = {}
        self.slopes: dict[str, Array] = {}
        self._tried: list[Array] = []
        self._seen: list[list[Figures]] = []
        """The fine and the coarse figures at each control tried. The centre's are first."""
        self._bounds = problem.controls.lower.copy(), problem.controls.upper.copy()
        self._optimizer = problem.case.optimizer
        self._least_norm: float | None = None
        self._gauge: dict[str, Any] = {}
        self._multipliers: dict[str, Multipliers] = {}

    def begin(self, fine: Figures, targets: Mapping[str, Target]) -> None:
        """Take the fine figures at the first control, and measure the constraints' scales there."""
        self.problem.count_beats(self.centre)
        self.learn(self.centre, fine, recentre=True)
        if targets:
            found = gauge(self.problem, self.centre, list(targets))
            gain = found.gain or abs(found.objective) or 1.0
            self._gauge = {"gain": gain, "spans": found.spans, "values": found.values}
        self._make_multipliers(targets)

    def figures(self, control: Array) -> Figures:
        """The coarse case's own."""
        problem = self.problem
        terms, others = problem.terms(control), {*problem.case.constraints, problem.TILT}
        objective = sum(value for name, value in terms.items() if name not in others)
        return figures_of(objective, {c.name: c.values for c in problem.constraints})

    def predicted(self, control: Array) -> Figures:
        """Those that it expects of the fine case."""
        found = {
            key: value + self._gap(key, control) for key, value in self.figures(control).items()
        }
        return found | {OBJECTIVE: self.ratio * found[OBJECTIVE]}

    def learn(self, control: Array, fine: Figures, recentre: bool) -> None:
        """Agree with the fine figures at a trial, which may become the centre."""
        place = 0 if recentre else len(self._tried)
        self._tried.insert(place, control)
        self._seen.insert(place, [fine, self.figures(control)])
        self._fit()

    def price(self, name: str) -> float:
        """How much of the fine objective it is worth to bring a constraint one unit closer."""
        forces = float(np.abs(self._multipliers[name].pull.multipliers).mean())
        span = self._gauge["spans"][name] or 1.0
        return self.ratio * max(2 * forces, self._gauge["gain"] / span)

    def minimise(
        self, radius: float, targets: Mapping[str, Target], observe: Callable[[], None]
    ) -> Array:
        """The best control within the radius. `observe` is called when there is more to save."""
        problem, controls = self.problem, self.problem.controls
        reach = radius * controls.join({c: np.full(c.shape, c.settings.scale) for c in controls})
        controls.lower[:] = np.maximum(self._bounds[0], self.centre - reach)
        controls.upper[:] = np.minimum(self._bounds[1], self.centre + reach)

        def take(state: OptimizerState) -> None:
            self.state = state
            observe()

        while self.solves < problem.case.continuation.max_solves:
            if not self.state.history:
                self.state = replace(self.state, control=controls.clip(self.state.control))
                self._aim(targets)
            self._restate()
            with suppress(StalledError):  # The fine run judges whatever has been reached.
                minimize(problem, self.state, take)
            is_done = self._conclude_solve()
            self.solves = problem.case.continuation.max_solves if is_done else self.solves + 1
            observe()
        return self.state.control

    def record(self) -> dict[str, Any]:
        """Its part of a checkpoint, beside its `vectors`."""
        own = {"solves": self.solves, "seen": self._seen, "gauge": self._gauge}
        pulls = {name: asdict(found.pull) for name, found in self._multipliers.items()}
        misses = {name: found.gap for name, found in self._multipliers.items()}
        own |= {"pulls": pulls, "misses": misses, "least_norm": self._least_norm}
        own["cut_short"] = self.is_cut_short
        return own | {"beats": self.problem.beats, "state": self.state.record()}

    def vectors(self) -> list[Array]:
        settled = self.centre if self.problem.settled_at is None else self.problem.settled_at
        return [self.centre, settled, *self._tried, *self.state.vectors()]

    def restore(
        self, record: dict[str, Any], vectors: list[Array], targets: Mapping[str, Target]
    ) -> None:
        self.solves, self._seen = record["solves"], record["seen"]
        self._gauge, self._least_norm = record["gauge"], record["least_norm"]
        self.is_cut_short = record["cut_short"]
        self.centre, settled, *rest = vectors
        self._tried = rest[: len(self._seen)]
        self.state = OptimizerState.restore(record["state"], rest[len(self._seen) :], 2)
        if self._seen:
            self._fit()
            self.problem.repeat(record["beats"])
            self.problem.settle(settled)
            self._make_multipliers(targets)
        for name, found in self._multipliers.items():
            found.pull, found.gap = Pull(**record["pulls"][name]), record["misses"][name]

    def _fit(self) -> None:
        controls, (self.centre, *others) = self.problem.controls, self._tried
        steps = np.reshape(
            [other - self.centre for other in others], (len(others), self.centre.size)
        )
        gram = controls.comm.allreduce(steps * controls.mass @ steps.T)
        for key in self._seen[0][0]:
            fine, coarse = np.array([[figures[key] for figures in pair] for pair in self._seen]).T
            ratio, weights = _likeness(fine[0], coarse[0]) if key == OBJECTIVE else 1.0, np.zeros(0)
            if others:
                changes = (fine[1:] - fine[0]) / ratio, coarse[1:] - coarse[0]
                factor, weights = secants.fit(*changes, gram, with_factor=key == OBJECTIVE)
                ratio *= factor
            if key == OBJECTIVE:
                self.ratio = float(ratio)
            self.gaps[key] = float(fine[0] / ratio - coarse[0])
            self.slopes[key] = controls.mass * (weights @ steps)

    def _gap(self, key: str, control: Array) -> float:
        return self.gaps[key] + self.problem.controls.dot(self.slopes[key], control - self.centre)

    def _make_multipliers(self, targets: Mapping[str, Target]) -> None:
        for name, fine in targets.items():
            limit = self._shifted(name, fine, self.centre)
            target = replace(fine, limit=limit, start=self._gauge["values"][name])
            self._multipliers[name] = Multipliers(
                target, self._gauge["gain"], self._gauge["spans"][name]
            )

    def _shifted(self, name: str, fine: Target, control: Array) -> Limit:
        """The bounds within which a coarse constraint lies if the fine one is within its own."""
        lower = fine.lower[0] - self._gap(f"{name}.lowest", control)
        upper = fine.upper[0] - self._gap(f"{name}.highest", control)
        if lower > upper:
            lower = upper = (lower + upper) / 2
        return Limit.model_construct(lower=lower, upper=upper, tolerance=fine.tolerance / 2)

    def _aim(self, targets: Mapping[str, Target]) -> None:
        """Give a solve the constraints' gaps at its first control. Their slopes join its tilt."""
        for name, found in self._multipliers.items():
            found.target = replace(
                found.target, limit=self._shifted(name, targets[name], self.state.control)
            )
            found.pull = replace(found.pull, lower=found.target.lower, upper=found.target.upper)

    def _restate(self) -> None:
        problem, tilt = self.problem, self.slopes[OBJECTIVE].copy()
        for constraint in problem.constraints:
            found = self._multipliers[constraint.name]
            constraint.pull, constraint.target = found.pull, found.target
            force = float(np.mean(found.pull.multipliers))
            tilt += force * self.slopes[f"{constraint.name}.{'highest' if force > 0 else 'lowest'}"]
        problem.tilt = tilt, self.centre
        least = self._least_norm or self._optimizer.absolute_tolerance
        criteria = self._optimizer.model_copy(update={"absolute_tolerance": least})
        source = replace(
            problem.source, case=problem.case.model_copy(update={"optimizer": criteria})
        )
        problem.restate(source, problem.cost.factors, problem.controls.prior)

    def _conclude_solve(self) -> bool:
        """Update the multipliers and settle the flow anew. Tells if no further solve is needed."""
        problem, control = self.problem, self.state.control
        self._least_norm = self._least_norm or target_norm(self._optimizer, self.state.history)
        history, settings = self.state.history, problem.case.optimizer
        at_limit = len(history) > settings.max_iterations
        self.is_cut_short = at_limit and not has_converged(settings, history)
        objective = self.figures(control)[OBJECTIVE]
        met = [
            self._multipliers[c.name].update(c.values.tolist(), c.magnitude, objective)
            for c in problem.constraints
        ]
        repeats = problem.count_beats(control)
        self.state = OptimizerState(control, self.state.gradient, earlier=self.state.earlier)
        is_done = all(met) and repeats and not self.is_cut_short
        return is_done or any(m.hopeless for m in self._multipliers.values())


def _likeness(fine: float, coarse: float) -> float:
    """The ratio of two objectives, or 1 if they are too unlike for that to mean anything."""
    return fine / coarse if coarse and 1 / LARGEST_RATIO < fine / coarse < LARGEST_RATIO else 1.0
