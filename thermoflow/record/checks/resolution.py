"""The check for fields that the mesh does not resolve.

A field's *roughness* is the root mean square of its gradient's jumps between cells, over that of
the gradient. Both means are over the domain and over some steps of the run.
"""

from functools import cache, cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI

from thermoflow.case.checks.equations import APART
from thermoflow.case.references import names_used
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.spaces import node_degree
from thermoflow.elements.problem import ElementProblem
from thermoflow.geometry.arrays import Mask
from thermoflow.language.numeric import typical
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.terms.transport import mean_diffusivity
from thermoflow.record.checks.findings import noise, peak, whereabouts
from thermoflow.record.checks.jumps import Jumps

# By the elements' degree. Around these, the benchmarks' errors pass 5 %: see docs/warnings.md.
MOST_ROUGHNESS = {1: 0.5, 2: 0.3}
# Samples begin after this share of the run, when the layers of an impulsive start have grown.
FIRST_SAMPLE = 0.2
MOST_SAMPLES, STEPS_FOR_A_SAMPLE = 11, 6
# A field that has died down to this share of its widest spread no longer matters.
FADED = 0.01
# A discrete pressure cannot balance a force exactly, and so stirs a fluid at rest. Such speeds are
# those below the first share of sqrt(pressure / density), or below the second if they only creep.
STIRRED, CREEPING = 1e-3, 2e-2
# Neighbours whose coefficients differ by this factor are of two materials.
CONTRAST = 1.5
# The weight of the gradient in cells that are left out. Without any, a field that varies in those
# alone would be judged by its noise.
LEFT_OUT = 0.01
_JUMPS, _GRADIENTS, _SPREAD, _WORST, _TIME, _PLACE = 0, 1, 2, 3, 4, slice(5, None)


class Resolution:
    """The roughness of the velocity and of each scalar.

    What has been seen is a row for each: the sums of its squared jumps and gradients, its widest
    spread of values, and the size, time and place of the jump that counted most.
    """

    def __init__(self, problem: ElementProblem) -> None:
        self._problem, self._discretisation, self._case = (
            problem,
            problem.discretisation,
            problem.case,
        )
        self._names = [name for name in self._discretisation.fields if name != "pressure"]
        steps = self._case.time.steps
        count = min(1 + steps // STEPS_FOR_A_SAMPLE, MOST_SAMPLES)
        self._samples = set(np.linspace(steps, FIRST_SAMPLE * steps, count).round().tolist())
        self._corners = cache(self._corners_of)

    def blank(self) -> Array:
        return np.zeros((len(self._names), 5 + self._problem.domain.dimension))

    def record(self, step: int, seen: Array) -> None:
        """Between samples, the spread alone is noted, at steps that double. Collective."""
        if step not in self._samples and step.bit_count() > 1:
            return
        for name, row in zip(self._names, seen, strict=True):
            spread, size = _extent(self._problem, name)
            row[_SPREAD] = max(row[_SPREAD], spread)
            at_rest = speed_at_rest(self._problem) if name == "velocity" else 0.0
            least = max(FADED * row[_SPREAD], noise(self._case, size), at_rest)
            if step in self._samples and spread > least:
                self._sample(name, step, row)

    def roughness(self, seen: Array) -> dict[str, float]:
        """Of the fields that have been sampled and are not uniform."""
        return {
            name: float(np.sqrt(row[_JUMPS] / row[_GRADIENTS]))
            for name, row in zip(self._names, seen, strict=True)
            if row[_GRADIENTS] > 0
        }

    def doubts(self, seen: Array) -> list[Doubt]:
        found = []
        for name, roughness in self.roughness(seen).items():
            row = seen[self._names.index(name)]
            limit = MOST_ROUGHNESS[node_degree(self._discretisation.fields[name].space)]
            if roughness > limit:
                # Rounding must not make it read as the limit itself.
                percent = max(round(100 * roughness), round(100 * limit) + 1)
                message = (
                    f"the mesh does not resolve {name}: its gradient jumps between cells by "
                    f"{percent}% of its size, where up to {limit:.0%} is sound, and most "
                    f"{whereabouts(self._problem, row[_TIME], row[_PLACE])}; "
                    f"{self._cure(name)}; `thermoflow refine` shows which figures have settled"
                )
                found.append(Doubt("unresolved", message))
        return found

    def _cure(self, name: str) -> str:
        flow = self._case.flow
        if name == "velocity" and flow and flow.force and self._case.time.scheme in APART:
            # Until its pressure has caught up with the force, the scheme leaves a layer at walls.
            return "refine the mesh there and shorten time.step"
        return "refine the mesh there"

    @cached_property
    def _jumps(self) -> Jumps:
        return Jumps(self._discretisation)

    def _sample(self, name: str, step: int, row: Array) -> None:
        comm, shares = self._problem.comm, self._jumps(name)
        left_out = self._corners(name) | self._interfaces(name) | self._solids(name)
        singular = left_out[self._jumps.cells].any(axis=0)
        jumps = np.where(singular, 0, shares.jumps)
        gradients = np.where(singular, LEFT_OUT, 1) * shares.gradients
        row[[_JUMPS, _GRADIENTS]] += comm.allreduce(np.array([jumps.sum(), gradients.sum()]))
        if comm.allreduce(jumps.max(initial=0), op=MPI.MAX) > row[_WORST]:
            row[_WORST], row[_PLACE] = peak(comm, jumps, shares.points)
            row[_TIME] = self._case.time.at(step)

    def _corners_of(self, name: str) -> Mask:
        """Two layers of cells around where a field's condition changes, as at the ends of a lid.

        The exact gradient can be infinite there, so no mesh would pass. A mesh that consists mostly
        of such cells is judged whole.
        """
        domain = self._problem.domain
        places = domain.places
        tables = [table for table in self._case.boundaries.values() if name in table.conditions]
        still = (side for side in on_boundaries(self._case.features, name) if side.is_still)
        walls = [self._case.boundaries[side.name] for side in still if not side.phases]
        groups: dict[str, set[int]] = {}
        for patch in sorted(places.patches(list(places.boundaries))):
            held = [table for table in tables if patch in places.patches(table.on)]
            if name == "velocity" and patch in (places.dry or ()):
                held = walls[:1]  # Where it begins, a solid's surface meets the boundary.
            conditions = [(table.during, table.conditions[name]) for table in held]
            groups.setdefault(repr(conditions), set()).add(patch)
        cells = self._jumps.widened(self._jumps.cells_between(list(groups.values())))
        count = domain.comm.allreduce(cells[: domain.own_cell_count].sum())
        return cells & (2 * count <= domain.cell_count)

    def _solids(self, name: str) -> Mask | bool:
        """For the velocity, the solid cells. Its gradient jumps to zero on their surface."""
        domain = self._problem.domain
        if name != "velocity" or not domain.solids:
            return False
        solid = domain.indicator(domain.solids)
        return solid.dat.data_ro_with_halos[solid.cell_node_map().values_with_halo[:, 0]] > 0

    def _interfaces(self, name: str) -> Mask | bool:
        """The cells around a jump of the viscosity or diffusivity, where the gradient jumps too."""
        discretisation, case = self._discretisation, self._case
        is_flow = case.flow and name == "velocity"
        expression = (
            case.flow.viscosity if case.flow and is_flow else case.scalars[name].diffusivity
        )
        used = names_used(case, expression)
        spread = [key for key, control in case.controls.items() if control.on]
        if "velocity" in used or not used & {*"xyz", *case.maps, *spread}:
            return False
        coefficient = discretisation.moved_value(
            mean_diffusivity(discretisation.coefficient(expression, {}))
        )
        by_cell = fd.Function(discretisation.space((), "uniform")).interpolate(coefficient)
        nodes = by_cell.cell_node_map().values_with_halo[self._jumps.neighbours, 0]
        pairs = by_cell.dat.data_ro_with_halos[nodes]
        differ = pairs.max(axis=1) > CONTRAST * pairs.min(axis=1)
        return self._jumps.widened(self._jumps.neighbours[differ].ravel())


def speed_at_rest(problem: ElementProblem) -> float:
    """The speeds that errors in the pressure can cause. Collective."""
    case, flow = problem.case, problem.case.flow
    if not (flow and case.has_pressure):
        return 0.0
    spread, size = np.sqrt(np.divide(_extent(problem, "pressure"), flow.density))
    if not flow.force:
        return noise(case, size)
    kinematic = (typical(flow.viscosity, case.parameters) or 0) / flow.density
    viscous_speed = kinematic / np.ptp(problem.domain.bounds, axis=0).max()
    return max(noise(case, size), STIRRED * spread, min(CREEPING * spread, viscous_speed))


def _extent(problem: ElementProblem, name: str) -> tuple[float, float]:
    """The widest spread of a component's values, and the largest size of any."""
    field = problem.discretisation.fields[name]
    values = field.array.reshape(-1, field.space.value_size)
    if name == "pressure":  # It has no meaning within a solid.
        for vacancy in problem.conditions.fluid.vacancies(field):
            values = values[~vacancy.entries]
    ends = np.array([(-values).max(0, initial=-np.inf), values.max(0, initial=-np.inf)])
    problem.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return ends.sum(axis=0).max(), ends.max()
