"""One table of `[measurements]`, put together: its values, its sensor and its term."""

from collections.abc import Iterator

import numpy as np

from thermoflow.case.loader import CaseFile
from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_root
from thermoflow.elements.goals.objective import Objective
from thermoflow.elements.goals.quantities import Quantities
from thermoflow.elements.observations.measured.loss import Loss, aliased, mixed
from thermoflow.elements.observations.measured.misfit import Misfit, ObservationOperator
from thermoflow.elements.observations.measured.record import FitRecord
from thermoflow.elements.observations.measured.rows import deal
from thermoflow.elements.observations.measured.selection import select
from thermoflow.elements.observations.measured.sensors import CurveSensor, FieldSensor, Sensor
from thermoflow.elements.observations.measured.windows import window_rules
from thermoflow.geometry.domain import Domain
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.problem.parts import TrueValues

# Positions whose extent is so many times the mesh's, or the mesh's of theirs, are in other units.
UNLIKE_SIZES = 200


def compare(
    source: CaseFile, quantities: Quantities, cost: Objective, truth: TrueValues | None
) -> list["TableComparison"]:
    """Make the comparison for each table of measurements, and add its term to the objective."""
    comparisons, mistakes = [], list[str]()
    for name in source.case.measurements:
        recorded = truth.records.get(f"measurements.{name}") if truth else None
        try:
            comparisons.append(TableComparison(source, name, quantities, recorded))
        except CaseError as error:
            mistakes += error.args
        else:
            cost.add_spanning(name, comparisons[-1].term)
    if mistakes:
        raise CaseError(*mistakes)
    return comparisons


class TableComparison:
    """The comparison of a run with one table of measurements. Making one is collective."""

    def __init__(
        self, source: CaseFile, name: str, quantities: Quantities, truth: Array | None
    ) -> None:
        """For synthetic measurements, `truth` is what this table has recorded of the true run."""
        discretisation = quantities.discretisation
        self._case, self._name, self._table = source.case, name, source.case.measurements[name]
        self._domain, self._comm = discretisation.domain, discretisation.domain.comm
        self._origin = f"measurements.{name}.{'synthetic' if self._table.synthetic else 'file'}"
        table, comm = self._table, self._comm

        dimension, vector = self._kind(quantities)
        selected = on_root(comm, lambda: select(source, name, dimension, vector))
        self._campaign = campaign = comm.bcast(selected and selected[0])
        self._share = share = deal(comm, selected[1] if selected else None)
        del selected

        sensor = self._sensor(quantities)
        valid = np.isfinite(share.values)
        self._valid, self._reached, self._used = comm.allreduce(
            np.array(
                [
                    valid.sum(),
                    valid[sensor.reached[share.site_numbers]].sum(),
                    valid[sensor.usable[share.site_numbers]].sum(),
                ]
            )
        ).tolist()
        self._refuse_if_outside()

        measured = share.values if truth is None else self._with_noise(truth)
        measured = np.where(sensor.usable[share.site_numbers, None], measured, np.nan)
        deviations = np.hypot(share.deviations, table.model_error)
        loss = Loss(measured, deviations, campaign.venc, table.correlation, table.huber)
        operator = ObservationOperator(sensor, share, campaign.directions, campaign.weights)
        self.term = Misfit(operator, loss, comm)
        self.record = FitRecord(
            name, campaign, share, measured, deviations, operator, loss, self.term, comm
        )

    def diagnosis(self) -> Iterator[tuple[str, str]]:
        """What `check` says of it."""
        first, *others = self._campaign.lines
        yield "measured", f"{self._name}: {first}"
        yield from (("", line) for line in others)
        if self._campaign.bounds.size:
            sizes = " x ".join(f"{np.linalg.norm(edge):.4g}" for edge in self._campaign.edges)
            how = f"as means over {sizes}" if sizes else "at points"
            share = 100 * self._used / self._valid
            yield "", f"{share:.4g} % of the valid values lie inside the mesh; compared {how}"

    @property
    def notes(self) -> list[Doubt]:
        notes = list(self._campaign.notes)
        # A scan covers more than the vessel as a matter of course.
        expected = self._campaign.venc is not None or self._table.synthetic
        if self._reached < self._valid and not expected:
            notes.append(
                f"{self._origin}: {self._valid - self._reached:,} of its {self._valid:,} valid "
                f"values lie outside the mesh, and are left out: {self._extents()}; if they "
                "should be inside, check `origin`, `length_unit` and `flip`"
            )
        if 0 < self._size_ratio() < 1 / UNLIKE_SIZES:
            notes.append(
                f"{self._origin}: it covers a tiny part of the mesh: {self._extents()}; check "
                "`length_unit`, and `length_scale` if the case is not in metres"
            )
        sides = on_boundaries(self._case.features)
        has_level = any(side.sets_pressure for side in sides)
        if self._table.field == "pressure" and not (has_level or self._table.synthetic):
            notes.append(
                f"measurements.{self._name}.field: no boundary sets the level of the pressure, so "
                "the model's is arbitrary; open one, or measure a difference as a quantity"
            )
        return [Doubt("measurements", note) for note in notes]

    def _kind(self, quantities: Quantities) -> tuple[int, bool]:
        """How many coordinates a position has, and whether the values are vectors."""
        discretisation, field = quantities.discretisation, self._table.field
        if field in discretisation.case.curves:
            return 0, False
        shape = discretisation.unknowns[field].function.ufl_shape
        if shape not in ((), (self._domain.dimension,)):
            raise CaseError(
                f"measurements.{self._name}.field: {field} is neither a scalar nor a vector; "
                "define an average of one of its components"
            )
        return self._domain.dimension, bool(shape)

    def _sensor(self, quantities: Quantities) -> Sensor:
        discretisation, table = quantities.discretisation, self._table
        case, sites = discretisation.case, self._share.sites
        if table.field in case.curves:
            return CurveSensor(quantities.named(table.field), self._comm, len(sites))
        rules = window_rules(self._campaign.edges, table.weighting, _mean_cell_size(self._domain))
        walls = [on for side in on_boundaries(case.features) if side.is_still for on in side.on]
        still = table.outside == "still" if table.outside else self._campaign.venc is not None
        variable = discretisation.unknowns[table.field]
        return FieldSensor(self._domain, variable, sites, rules, walls, still)

    def _with_noise(self, truth: Array) -> Array:
        """A synthetic table's own values are the draws for its noise."""
        draws, valid = self._share.values, np.isfinite(self._share.values)
        noise = self._share.deviations * mixed(draws, valid, self._table.correlation, 0.5)
        return np.where(
            valid, aliased(truth.reshape(noise.shape) + noise, self._campaign.venc), np.nan
        )

    def _refuse_if_outside(self) -> None:
        if self._reached and not self._used:
            raise CaseError(
                f"{self._origin}: no window lies far enough inside the mesh: {self._extents()}; "
                "check `window`, `thickness` and `origin`"
            )
        is_stray = self._size_ratio() > UNLIKE_SIZES and self._used < 0.5 * self._valid
        if is_stray or not self._used:
            cure = (
                "move them" if self._table.synthetic else "check `length_unit`, `origin` and `flip`"
            )
            raise CaseError(
                f"{self._origin}: its values lie outside the mesh: {self._extents()}; {cure}"
            )

    def _size_ratio(self) -> float:
        theirs = np.ptp(self._campaign.bounds, axis=0).max(initial=0)
        return float(theirs / np.ptp(self._domain.bounds, axis=0).max())

    def _extents(self) -> str:
        def span(bounds: Array) -> str:
            corners = (", ".join(f"{value + 0.0:.4g}" for value in corner) for corner in bounds)
            return " to ".join(f"({corner})" for corner in corners)

        return f"they span {span(self._campaign.bounds)}, and the mesh {span(self._domain.bounds)}"


def _mean_cell_size(domain: Domain) -> float:
    """The mean over all cells of their largest extent along an axis."""
    own = sum(np.ptp(corners, axis=1).max(axis=1).sum() for _, corners in domain.corners_in_turn())
    return float(domain.comm.allreduce(own) / domain.cell_count)
