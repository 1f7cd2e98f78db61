"""The state at t = 0, and how it goes on from another run whose fields its initial values name."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr, Zero

from thermoflow.case.checks.equations import APART
from thermoflow.case.data.origins import Origin, before, held_auxiliaries
from thermoflow.case.references import uses
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.cycle import openings
from thermoflow.core.doubts import Doubt
from thermoflow.core.spaces import holds_one_number
from thermoflow.elements.forms.stage import NumberStage, Prescription, Stage
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import in_solids
from thermoflow.elements.model.discretisation import Discretisation
from thermoflow.elements.model.spaces import function_with
from thermoflow.elements.model.step import ElementStep
from thermoflow.language.expression import Expression, parse
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.unknowns import DISPLACEMENT

# An initial velocity counts as the other run's, disturbed, while they differ by under this share.
LARGEST_DISTURBANCE = 0.5
# Walls count as being elsewhere if they miss the other run's by this share of their displacement.
LARGEST_GAP = 0.1


class Start:
    """What the initial values leave unsaid, as the other run had it. With no such run it is empty.

    None of it depends on a control, so it adds nothing to any derivative.
    """

    def __init__(self, discretisation: Discretisation, origins: Mapping[str, Origin]) -> None:
        self._discretisation, self._origins = discretisation, origins
        self._variables = discretisation.unknowns
        self.values: dict[str, Expr] = {}
        """The pressure, and what walls and outlets hold, at t = 0."""
        self.earlier: dict[str, Expr] = {}
        """The values one step before that, for the fields that go on at second order."""
        self.displacement: fd.Function | None = None
        """The other run's displacement. Ours follows from the case's walls, which may take it."""
        self.switches = False
        """Whether a valve opens or shuts between the other run's step and our first."""
        self.interpolated: fd.Function | None = None
        """The other run's velocity on our nodes, if it is still to be freed of divergence."""
        self.walls_at_rest: list[str] = []
        """Those on which the other run's velocity was zero, and that are not open in ours."""
        self.doubts: list[Doubt] = []
        self._name = self._nearest_flow()
        if self._name:
            self._take_flow(origins[self._name])
        if "velocity" in self.earlier or not discretisation.case.flow:
            self._take_scalars()

    @property
    def carried(self) -> dict[str, Expr]:
        """All that the other run had at t = 0, besides the fields."""
        moved = {} if self.displacement is None else {DISPLACEMENT.name: self.displacement}
        return self.values | moved

    def stages(
        self, shifts: Mapping[Variable, Variable], correction: Expr | None
    ) -> tuple[NumberStage, Stage]:
        """They set the initial values, and what is carried over: the numbers, and then the fields.

        `shifts` maps each earlier level to the one after it. A `correction` adds to the velocity.
        """
        step, named = ElementStep(self._discretisation), dict[str, Expr]()
        for feature in step.case.features:
            named.update(feature.initial_values(step))
        if correction is not None:
            named["velocity"] += correction
        named |= self.values
        values = {self._variables[name]: value for name, value in named.items()}
        values |= {v: named[name] for name, v in self._discretisation.predicted.items()}
        older = {newer: older for older, newer in shifts.items()}
        values |= {older[self._variables[name]]: value for name, value in self.earlier.items()}
        values = {
            unknown: value for unknown, value in values.items() if not isinstance(value, Zero)
        }
        numbers = {
            u: u.function - value for u, value in values.items() if holds_one_number(u.space)
        }
        prescriptions = [
            Prescription(unknown, step.moved(value), step.domain.nodal_measure(None, unknown.space))
            for unknown, value in values.items()
            if unknown not in numbers
        ]
        if velocity := self._variables.get("velocity"):
            for level in (velocity, older.get(velocity)):
                if level in values:
                    prescriptions += in_solids(step.domain, level)
        fields = Stage("initial", {value.unknown: [] for value in prescriptions}, prescriptions)
        return NumberStage("initial", numbers), fields

    def misplaced_walls(self) -> list[Doubt]:
        """A warning if the mesh, which must be shown at t = 0, is not where the other run's was."""
        if self.displacement is None:
            return []
        ours, theirs = (
            self._variables[DISPLACEMENT.name].array,
            self.displacement.dat.data_ro.ravel(),
        )
        domain = self._discretisation.domain
        gap, *sizes = (
            domain.comm.allreduce(np.abs(values).max(initial=0), op=max)
            for values in (ours - theirs, ours, theirs)
        )
        if gap <= max(LARGEST_GAP * max(sizes), 1e-6 * np.ptp(domain.bounds, axis=0).max()):
            return []
        return [
            self._doubt(
                f"the walls start up to {gap:.3g} from where that run left them, so the first "
                "steps are rough; shift the time in their `displacement` to go on from there"
            )
        ]

    def _nearest_flow(self) -> str | None:
        """The data that the initial velocity equals, or nearly so while all controls are zero."""
        discretisation = self._discretisation
        names = [name for name, origin in self._origins.items() if origin.field == "velocity"]
        if not names:
            return None
        assert discretisation.case.flow and discretisation.case.flow.initial
        translate = discretisation.translator()
        initial = translate(discretisation.case.flow.initial, True)
        disturbances = {}
        for name in names:
            theirs = translate(parse(name), True)
            if initial is theirs:
                return name
            difference = fd.assemble(
                ufl.inner(initial - theirs, initial - theirs) * discretisation.measure()
            )
            size = fd.assemble(ufl.inner(theirs, theirs) * discretisation.measure())
            if difference < LARGEST_DISTURBANCE**2 * size:
                disturbances[name] = difference / size
        if not disturbances and (
            discretisation.case.time.scheme in APART or discretisation.case.auxiliaries
        ):
            message = (
                f"flow.initial: it is far from the flow of data.{names[0]}, so that run's pressure "
                "is not carried over, and the first steps may be rough; to go on from that run, "
                f"write {names[0]} plus a small disturbance"
            )
            self.doubts.append(Doubt("rough_start", message))
        return min(disturbances, key=disturbances.__getitem__, default=None)

    def _take_flow(self, origin: Origin) -> None:
        case = self._discretisation.case
        assert case.flow and case.flow.initial and self._name
        shared = _places(case) & _places(origin.case)
        self.switches = bool((origin.openings ^ openings(case, 1)) & shared)

        carried = [name for name in ("pressure", *held_auxiliaries(case)) if name in origin.parts]
        self.values = {name: self._part(origin, name, name) for name in carried}
        self.displacement = self.values.pop(DISPLACEMENT.name, None)
        if self.switches and case.repeats:
            self.values.pop("pressure", None)  # The first beat's is neither shown nor of use.
        self._let_features_take_over(origin)
        self._warn_of_losses(origin)
        self.walls_at_rest = sorted((origin.walls_at_rest & shared) - openings(case, 1))
        if not origin.same_mesh and case.has_pressure:
            self._take_interpolated()

        undisturbed = self._is_data(case.flow.initial, self._name)
        if not (undisturbed and before("velocity") in origin.parts):
            return
        for name in ("velocity", *self.values):
            if before(name) in origin.parts:
                self.earlier[name] = self._part(origin, before(name), name)
        if self.displacement is not None:
            name = DISPLACEMENT.name
            last_move = self.displacement - self._part(origin, before(name), name)
            self.earlier[name] = self._variables[name].function - last_move

    def _let_features_take_over(self, origin: Origin) -> None:
        step = ElementStep(self._discretisation)
        theirs = {(type(feature), feature.key): feature for feature in origin.case.features}
        for feature in step.case.features:
            counterpart = theirs.get((type(feature), feature.key))
            self.doubts += map(self._doubt, feature.take_over(step, self.values, counterpart))

    def _take_interpolated(self) -> None:
        discretisation, case = self._discretisation, self._discretisation.case
        assert case.flow and self._name
        weak = any(feature.holds_weakly for feature in on_boundaries(case.features))
        if not (weak or case.moves or case.flow.elements == "equal_order"):
            self.interpolated = discretisation.translator()(parse(self._name), True)
        elif any("pressure" in use.names for use in uses(case)):
            problem = (
                "the velocity comes from another mesh and is not free of divergence on this one, "
                "so the pressure may jump in the first two steps; use the same mesh, or leave "
                "those steps out of what is measured"
            )
            self.doubts.append(self._doubt(problem))

    def _take_scalars(self) -> None:
        case = self._discretisation.case
        for data, origin in self._origins.items():
            if origin.field == "velocity" or before(origin.field) not in origin.parts:
                continue
            for name, scalar in case.scalars.items():
                if name not in case.renewed and self._is_data(scalar.initial, data):
                    self.earlier[name] = self._part(origin, before(origin.field), name)

    def _warn_of_losses(self, origin: Origin) -> None:
        for state in sorted(_states(self._discretisation.case) ^ _states(origin.case)):
            problem = (
                f"only one of the two runs has {state}, so that state is not carried over and "
                "the first steps may be rough; give both the same, to go on smoothly"
            )
            self.doubts.append(self._doubt(problem))

    def _is_data(self, initial: Expression, name: str) -> bool:
        translate = self._discretisation.translator()
        return translate(initial, None) is translate(parse(name), None)

    def _part(self, origin: Origin, part: str, name: str) -> fd.Function:
        """A part of the other run's state, on the nodes of our variable of this name."""
        space = self._variables[name].space
        return function_with(space, origin.parts[part](space))

    def _doubt(self, problem: str) -> Doubt:
        return Doubt("rough_start", f"data.{self._name}: {problem}")


def _places(case: ParsedCase) -> set[str]:
    return {name for table in case.boundaries.values() for name in table.on}


def _states(case: ParsedCase) -> set[str]:
    """Its features that remember something of their own, in words."""
    return {feature.state for feature in case.features if feature.state}
