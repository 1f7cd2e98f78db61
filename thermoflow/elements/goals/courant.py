"""The Courant number that a case's data imply, found without a run, and the scheme that suits it.

It is the speed times the step, over the cell's size. The flow may well be faster between its ports.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from ufl.classes import Expr, Zero

from thermoflow.case.checks.features import unmet_needs
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.cycle import phase_of_step, phases
from thermoflow.core.arrays import Array
from thermoflow.elements.forms.forms import Functional
from thermoflow.elements.forms.nodal import NodalValues
from thermoflow.elements.forms.stage import Prescription
from thermoflow.elements.goals.inflow import swept_volumes
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.step import ElementStep
from thermoflow.geometry.domain import Domain, On
from thermoflow.language.numeric import typical
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries, openings

SAMPLED_STEPS = 50
# Up to this number, projection errs by little more than the coupled scheme.
MOST_FOR_PROJECTION = 2
# Its splitting errs in a layer as thick as viscosity spreads in a step. That may be this share of
# the hydraulic diameter.
THICKEST_LAYER = 0.1


@dataclass(frozen=True, order=True)
class Courant:
    """A Courant number, and where it is reached."""

    number: float
    place: str


class ImpliedCourant:
    """That of the initial flow, of prescribed speeds and moving walls, and of the open ports."""

    def __init__(self, conditions: Conditions, load_controls: Callable[[int], None]) -> None:
        self._conditions, self._load_controls = conditions, load_controls
        self._discretisation = discretisation = conditions.discretisation
        self._case, self._domain = discretisation.case, discretisation.domain.fluid

    def largest(self) -> Courant | None:
        """None if the data give no speed, as when forces or pressures drive the flow."""
        time, found = self._case.time, list(self._initial())
        steps = np.linspace(1, time.steps, min(time.steps, SAMPLED_STEPS), dtype=int).tolist()
        for phase in phases(self._case):
            if during := [step for step in steps if phase_of_step(self._case, step) == phase]:
                found += [*self._on_boundaries(phase, during), *self._at_ports(phase, during)]
        return max((courant for courant in found if courant.number > 0), default=None)

    def _initial(self) -> Iterator[Courant]:
        assert self._case.flow
        if initial := self._case.flow.initial:
            speeds = self._in_cells(self._discretisation.translator()(initial, True), None)
            yield Courant(self._longest(speeds(0)) * self._case.time.weight, "in the initial flow")

    def _on_boundaries(self, phase: str | None, steps: list[int]) -> Iterator[Courant]:
        features = self._case.features_during(phase)
        for feature, value in self._conditions.values(features, "velocity").items():
            if _moves_as_told(feature):
                displacement = feature.displacement(ElementStep(self._discretisation))
                at = self._in_cells(displacement, feature.on)
                number = max(self._longest(at(step) - at(step - 1)) for step in steps)
            elif feature.moves_mesh or isinstance(value, Zero):
                continue
            else:
                at = self._in_cells(value, feature.on)
                number = max(self._longest(at(step)) for step in steps) * self._case.time.weight
            yield Courant(number, f"on boundaries.{feature.name}")

    def _at_ports(self, phase: str | None, steps: list[int]) -> Iterator[Courant]:
        """At the mean speed with which all that enters elsewhere must leave through them."""
        features, domain = self._case.features_during(phase), self._domain
        if not (ports := openings(features)):
            return
        step, workspace = ElementStep(self._discretisation), self._discretisation.workspace
        walls = [side for side in on_boundaries(features) if _moves_as_told(side) and side.sweeps]
        flows = (
            ufl.dot(value, step.normal) * domain.measure(side.on, 4)
            for side, value in self._conditions.values(features, "velocity").items()
            if not (side.moves_mesh or isinstance(value, Zero))
        )
        outflow = Functional(workspace, sum(flows, ufl.Form([])))
        volume, _ = swept_volumes(self._discretisation, walls)
        largest = 0.0
        for number in steps:
            self._move_to(number - 1)
            before = volume.value()
            self._move_to(number)
            passing = outflow.value() * self._case.time.weight + volume.value() - before
            largest = max(largest, abs(passing))
        if largest:
            shift = self._in_cells(largest / domain.size(ports) * step.normal, ports)
            yield Courant(self._longest(shift(0)), f"through {', '.join(ports)}")

    def _in_cells(self, vector: Expr, on: On) -> Callable[[int], Array]:
        """A vector over the cells' size, at the velocity's nodes in some places, at any step."""
        velocity, domain = self._discretisation.fields["velocity"], self._domain
        nodes = domain.nodal_measure(on, velocity.space)
        scaled = Prescription(velocity, vector / domain.cell_size, nodes)
        values = NodalValues(self._discretisation.workspace, scaled, slice(None))

        def at(step: int) -> Array:
            self._move_to(step)
            values.add_to(found := np.zeros_like(velocity.array))
            return found

        return at

    def _move_to(self, step: int) -> None:
        self._discretisation.workspace.clock.set(self._case.time.at(step))
        self._load_controls(step)

    def _longest(self, vectors: Array) -> float:
        lengths = np.linalg.norm(vectors.reshape(-1, self._domain.dimension), axis=1)
        return self._domain.comm.allreduce(float(lengths.max(initial=0)), op=max)


def _moves_as_told(feature: BoundaryFeature) -> bool:
    """Whether it moves the mesh, and not as the flow pushes it."""
    return feature.moves_mesh and not feature.sets_pressure


def viscous_reach(case: ParsedCase, domain: Domain) -> float:
    """How far viscosity spreads in a step, over the hydraulic diameter. It is 0 if that varies."""
    assert case.flow
    viscosity = typical(case.flow.viscosity, case.parameters) or 0.0
    if not (boundaries := list(domain.places.boundaries)):
        return 0.0
    diameter = 4 * domain.size(None) / domain.size(boundaries)
    return math.sqrt(viscosity / case.flow.density * case.time.weight) / diameter


def advice(case: ParsedCase, courant: Courant | None, reach: float) -> str:
    """Which scheme to take, and why. `reach` is the `viscous_reach`."""
    time = case.time.model_copy(update={"scheme": "projection", "rule": "bdf"})
    needs = [
        problem.partition(":")[0] for problem in unmet_needs(case.model_copy(update={"time": time}))
    ]
    if case.tracking or needs:
        return f'"coupled" is recommended, since {needs[0] if needs else "tracking"} needs it'
    caution = ""
    if reach > THICKEST_LAYER:
        caution = (
            f"; but viscosity spreads over {reach:.2g} hydraulic diameters in a step, which makes "
            'projection inexact, so keep to "coupled" unless the two agree'
        )
    if courant is None:
        return (
            '"projection" is recommended if the flow crosses at most '
            f'{MOST_FOR_PROJECTION} cells a step, and otherwise "coupled"{caution}'
        )
    if courant.number <= MOST_FOR_PROJECTION:
        return f'"projection" is recommended, as the fastest at such short steps{caution}'
    shorter = case.time.weight / courant.number
    return (
        '"coupled" is recommended at such long steps; '
        f'"projection" is far cheaper a step, and suits a time.step of {shorter:.2g}'
    )
