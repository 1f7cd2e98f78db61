"""Means in time: `[averages.NAME]`, and the indices of the shear on walls.

After k steps of its span, the mean of f is   A = A_before + (f - A_before) / k.   It is a field of
the state, so the adjoint sees it like any other.

With the tangential traction T on a wall, and <> for such a mean,

    tawss = <|T|>       osi = (1 - |<T>| / tawss) / 2       rrt = 1 / |<T>|       ecap = osi / tawss
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Annotated

from pydantic import StrictBool

from thermoflow.language.expression import Expression, named, parse
from thermoflow.language.names import DOMAIN, TO
from thermoflow.language.scopes import STATE, Shape, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, Names, NonNegative, Positive
from thermoflow.physics.base.algebra import Expr, ufl
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.feature import CaseTables, Feature, Need, solid_regions
from thermoflow.physics.base.step import Step, boundaries_of
from thermoflow.physics.base.unknowns import Unknown, Update
from thermoflow.physics.fluid import stress_and_shear

INDICES = ("tawss", "osi", "rrt", "ecap")
# <T>, and <|T|> less the rounding. The spaces set them apart from a case's names.
_MEAN_STRESS, _MEAN_SIZE = "mean wall stress", "mean wall shear"


class AverageKeys(Section):
    """An average is a field that holds the mean in time of an expression, at each node of the mesh.
    It is written with the other fields, and quantities can use it as NAME.
    """

    value: Annotated[Formula, Uses(STATE, Shape.ANY)]
    """The expression whose mean in time is taken. It may be a number or a vector, such as
    `"velocity"`.
    """
    on: Names | None = None
    """The boundaries or regions on which the mean is taken, by default the whole domain. Elsewhere
    the average is zero.
    """
    start: NonNegative | None = None
    """The time from which the mean is taken. By default 0, or with `[cycle]` one period before the
    end. Until then, the field holds the mean since 0.
    """


class Average(Feature):
    """One such field."""

    table = "averages.NAME"
    keys: AverageKeys

    @property
    def name(self) -> str:
        return self.path[1]

    def problems(self) -> Iterator[str]:
        case = self.case
        means = {*case.averages, *(set(INDICES) - case.own_names)}
        for other in sorted(self.keys.value.reach(case.parameters) & means):
            yield f"{self.key}.value: '{other}' is a mean itself; combine means in a quantity"
        start, time = self.keys.start, case.time
        if start and not time.steady and start > time.at(time.steps - 0.5):
            yield f"{self.key}.start: no step comes after it; give a time before time.end"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from super().needs()
        yield self.key, Need.HISTORY

    def unknowns(self) -> Sequence[Unknown]:
        return [Unknown(self.name, element=None, late=True, carried=False, like=self.keys.value)]

    def accumulations(self, step: Step) -> Sequence[Update]:
        mean = running_mean(step, self.name, step.any_value(self.keys.value), self.keys.start)
        return [Update(self.name, mean, self.keys.on)]

    def outputs(self) -> Mapping[str, Expression]:
        return {self.name: named(self.name)}


class WallIndexKeys(Section):
    """The keys of `[flow]` for the means of the shear on its walls."""

    wall_indices: StrictBool = False
    """Whether four means in time of the shear stress on the walls are added to the fields and the
    report: its size `tawss`, the oscillatory shear index `osi`, the relative residence time `rrt`,
    and `ecap`, which is osi / tawss. A case that uses one of these names always gets all four.
    """
    shear_rounding: Positive | None = None
    """The stress below which the wall indices, such as `tawss`, round off the size of the wall's
    shear, so that they have derivatives. By default it is 1e-3 in a case with `[blood]`, and
    otherwise 1e-9.
    """


class WallIndices(Feature):
    """It adds the four names to every flow, and their means to the state of one that needs them."""

    table = "flow"
    keys: WallIndexKeys

    def needs(self) -> Iterator[tuple[str, Need]]:
        if self._is_wanted:
            yield "flow.wall_indices" if self.keys.wall_indices else self._users[0], Need.HISTORY

    def definitions(self) -> Mapping[str, Expression]:
        return _indices(self._rounding)

    def unknowns(self) -> Sequence[Unknown]:
        if not self._is_wanted:
            return []
        return [
            Unknown(_MEAN_STRESS, vector=True, late=True, carried=False),
            Unknown(_MEAN_SIZE, late=True, carried=False),
        ]

    def accumulations(self, step: Step) -> Sequence[Update]:
        sides = on_boundaries(self.case.features)
        ports = boundaries_of(side for side in sides if not side.is_wall)
        walls = [name for name in dict.fromkeys(boundaries_of(sides)) if name not in ports]
        surfaces = [f"{DOMAIN}{TO}{name}" for name in solid_regions(self.case)]
        if not (self._is_wanted and (walls or surfaces)):
            return []
        names = stress_and_shear(self.case.flow.viscosity, self.case.mesh.axisymmetric)
        stress, rounding = step.value(names["wall_shear_stress"], vector=True), self._rounding
        size = ufl.sqrt(ufl.dot(stress, stress) + rounding**2) - rounding
        values = {_MEAN_STRESS: stress, _MEAN_SIZE: size}
        return [
            Update(name, running_mean(step, name, value), on)
            for name, value in values.items()
            for on in (walls, surfaces)
            if on
        ]

    def outputs(self) -> Mapping[str, Expression]:
        """Each is zero off the walls."""
        masked, means = parse("where(size > 0, index, 0)"), {"size": named(_MEAN_SIZE)}
        return {
            name: masked.substituted({"index": index, **means})
            for name, index in self.definitions().items()
            if self._is_wanted and name not in self.case.own_names
        }

    @property
    def wall_maps(self) -> Sequence[str]:
        return list(self.outputs())

    @property
    def _rounding(self) -> float:
        return self.keys.shear_rounding or (1e-3 if self.case.blood else 1e-9)

    @property
    def _is_wanted(self) -> bool:
        return self.keys.wall_indices or bool(self._users)

    @cached_property
    def _users(self) -> list[str]:
        """The keys whose expressions use an index."""
        case = self.case
        ours = set(INDICES) - case.own_names
        found = case.local_expressions().items()
        return [key for key, expression in found if expression.reach(case.parameters) & ours]


def running_mean(step: Step, name: str, value: Expr, start: float | None = None) -> Expr:
    """The mean of a value up to this step. It begins anew with the first step after `start`."""
    length = step.case.time.weight
    first = length * round((_last_period(step.case) if start is None else start) / length)
    time, begun = step.value(named("t")), step.constant(first)
    elapsed = ufl.conditional(ufl.gt((time - begun) * step.frequency, 0.5), time - begun, time)
    before = step.earlier(name)
    return before + (value - before) / (elapsed * step.frequency)


def _last_period(case: CaseTables) -> float:
    """When it begins. Without a cycle, the whole run is one."""
    return max(0.0, case.time.end - case.cycle.period) if case.cycle else 0.0


@cache
def _indices(rounding: float) -> Mapping[str, Expression]:
    known = {"stress": named(_MEAN_STRESS), "size": named(_MEAN_SIZE)}
    formulas = {
        "net": f"sqrt(dot(stress, stress) + {rounding**2})",
        "tawss": f"size + {rounding}",
        "osi": "(1 - net / tawss) / 2",
        "rrt": "1 / net",
        "ecap": "osi / tawss",
    }
    for name, text in formulas.items():
        known[name] = parse(text).substituted(known)
    return {name: known[name] for name in INDICES}
