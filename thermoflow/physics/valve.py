"""A valve that opens and shuts by the pressure across it: `[valves.NAME]`.

It is a thin slab across a duct, in which a drag holds the fluid back. With the duct's free area A,
and a weight w whose integral through the slab is 1, momentum gains

    sigma (u - u_mesh),     sigma = R A w

So the flow Q costs the pressure dp = R Q. The resistance follows the opening z, from 0 to 1:

    R = R_open / (z + l (1 - z))^2,     l^2 = R_open / R_shut
    dz/dt = K_open (1 - z) max(dp, 0) - K_close z max(-dp, 0)

The law of z is that of Mynard's valve model. A step takes the z of the step before.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Self

import numpy as np

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import CaseError
from thermoflow.language import numeric
from thermoflow.language.expression import ExpressionError, parse
from thermoflow.language.scopes import UNIFORM, Sign, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula, Point, Positive, Share
from thermoflow.physics.base.algebra import Expr, ufl
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.feature import Feature, Need, solid_regions
from thermoflow.physics.base.step import Slab, SlabPlace, Step, boundaries_of
from thermoflow.physics.base.unknowns import Round, Tally, Unknown, Update

# Below this opening, what passes backward counts as a leak. It may be this share of what passes on.
SHUT, MOST_LEAK = 0.05, 0.2


class ValveKeys(Section):
    """A valve across a duct, which the pressure opens and shuts. It is a thin slab in which a drag
    holds the fluid back. The defaults are those of a heart valve in 3D, in SI units.
    """

    at: Point
    """The position of any point within the duct. The valve fills the duct's section through that
    point.
    """
    normal: Point
    """The direction along the duct in which the valve lets fluid through, as a vector such as `[1,
    0, 0]`.
    """
    thickness: Positive | None = None
    """The length along the duct over which the pressure drops. By default five cells."""
    open_resistance: Annotated[Formula, Uses(UNIFORM, sign=Sign.POSITIVE)] = parse(1e6)
    """The resistance of the open valve: the drop in pressure divided by the flow rate, in Pa s/m^3.
    """
    shut_resistance: Annotated[Formula, Uses(UNIFORM, sign=Sign.POSITIVE)] = parse(1e10)
    """The resistance of the shut valve: the drop in pressure divided by the flow that leaks, in Pa
    s/m^3.
    """
    opening_rate: Positive = 0.12
    """How fast the valve opens for each unit of pressure that pushes it open, in 1/(Pa s)."""
    closing_rate: Positive = 0.12
    """How fast the valve shuts for each unit of pressure that pushes it shut, in 1/(Pa s)."""
    rounding: Positive = 13.3322
    """The drop in pressure within which opening blends smoothly into shutting, in Pa. The default
    is 0.1 mmHg.
    """
    initial: Share = 0.0
    """How far the valve is open at t = 0, from 0 for shut to 1 for open."""


class Valve(Feature):
    """One valve. Expressions know its `NAME_opening`, and the `NAME_drop` in pressure across it."""

    table = "valves.NAME"
    keys: ValveKeys

    @property
    def state(self) -> str:
        return f"the valve {self.path[1]}"

    def problems(self) -> Iterator[str]:
        dimension = self.case.mesh.dimension or len(self.keys.at)
        for name in ("at", "normal"):
            if len(getattr(self.keys, name)) != dimension:
                yield f"{self.key}.{name}: give {dimension} coordinates, as the mesh has"
        if not any(self.keys.normal):
            yield f"{self.key}.normal: it is zero; give the direction in which fluid may pass"
        if (resistances := self._constant_resistances) and resistances[0] >= resistances[1]:
            yield f"{self.key}.shut_resistance: it must exceed open_resistance; raise it"

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield self.key, Need.OWN_UNKNOWNS
        yield self.key, Need.HISTORY

    def unknowns(self) -> Sequence[Unknown]:
        return [
            Unknown(self._opening, element="number", late=True, reported=True, periodic=True),
            Unknown(self._drop, element="number", late=True, reported=True),
            Unknown(self._acting, element="number", late=True, public=False),
        ]

    def initial_values(self, step: Step) -> Mapping[str, Expr]:
        opening = ufl.as_ufl(self.keys.initial)
        return {self._opening: opening, self._acting: self._resistance(step, opening)}

    def take_over(self, step: Step, carried: dict[str, Expr], before: Self | None) -> list[str]:
        """Its `initial` holds, unless that is only a copy of the other case's."""
        if before and before.keys.initial != self.keys.initial:
            carried.pop(self._opening, None)
        return []

    def drag(self, step: Step, before: bool = False) -> Expr:
        slab = self._slab(step)
        acting = step.earlier(self._acting) if before else self._resistance(step)
        return acting * step.constant(slab.free_area) * slab.weight

    def closing(self, step: Step) -> Sequence[Round]:
        slab, at_rest = self._slab(step), step.at_rest().in_fluid()
        normal = ufl.as_vector([step.constant(part) for part in slab.normal])
        drop = drop_term(step.new("pressure"), normal, slab.cover) / step.constant(slab.area)
        opening = next_opening(
            step.earlier(self._opening),
            step.new(self._drop),
            to_open=self.keys.opening_rate / step.frequency,
            to_shut=self.keys.closing_rate / step.frequency,
            rounding=self.keys.rounding,
        )
        tally = Tally(self._drop, drop * step.test(self._drop) * at_rest.measure(degree=1))
        return [
            [tally],
            [Update(self._opening, opening), Update(self._acting, self._resistance(step))],
        ]

    def doubts(self, series: Mapping[str, Array]) -> Iterator[Doubt]:
        """The signs of facing the wrong way: fluid is forced past it, or it never shuts."""
        taken = np.isfinite(series[self._drop][1:])
        openings, drops = series[self._opening][:-1][taken], series[self._drop][1:][taken]
        extremes = self._constant_resistances
        cure = "if it faces the wrong way, reverse its `normal`"
        flows = drops / resistance(openings, *extremes) if extremes else drops
        leak, passed = -flows[(openings < SHUT) & (flows < 0)].sum(), flows[flows > 0].sum()
        pressed = drops.min(initial=0) < -10 * self.keys.rounding
        if pressed and leak > MOST_LEAK * passed and (extremes or not passed):
            problem = (
                f"{leak / (leak + passed):.0%} of the fluid that passes it goes backward while it "
                f"is shut, under a pressure of up to {-drops.min():.3g}"
            )
            yield Doubt("valve", f"{self.key}: {problem}; {cure}")
        elif self._has_beaten(len(drops)) and openings[len(drops) // 4 :].min() > 0.9:
            yield Doubt("valve", f"{self.key}: it stays open throughout the beat; {cure}")

    def _has_beaten(self, steps: int) -> bool:
        case = self.case
        return bool(case.cycle) and case.time.at(steps) > 0.99 * case.cycle.period

    @property
    def _opening(self) -> str:
        return f"{self.path[1]}_opening"

    @property
    def _drop(self) -> str:
        return f"{self.path[1]}_drop"

    @property
    def _acting(self) -> str:
        """The name of the R that a step has had. The space sets it apart from a case's names."""
        return f"{self.path[1]} acting"

    def _resistance(self, step: Step, opening: Expr | None = None) -> Expr:
        """R at an opening, by default that of the step before."""
        extremes = map(step.value, (self.keys.open_resistance, self.keys.shut_resistance))
        return resistance(step.earlier(self._opening) if opening is None else opening, *extremes)

    @property
    def _constant_resistances(self) -> list[float] | None:
        """Open and shut, if both are plain numbers."""
        with suppress(ExpressionError):
            both = (self.keys.open_resistance, self.keys.shut_resistance)
            values = [numeric.constant(value, self.case.parameters) for value in both]
            return values if all(isinstance(value, float) for value in values) else None
        return None

    def _slab(self, step: Step) -> Slab:
        sides, keys = on_boundaries(self.case.features), self.keys
        ports = tuple(boundaries_of(side for side in sides if side.is_port))
        clinging = (side for side in sides if side.is_still or (side.moves_mesh and side.kind))
        # What stabilises equal-order elements in one solve lets fluid seep up to the very wall.
        seeps = self.case.flow.elements == "equal_order" and not step.segregated
        walls = () if seeps else (*boundaries_of(clinging), *solid_regions(self.case))
        try:
            return step.slab(
                SlabPlace(tuple(keys.at), tuple(keys.normal), keys.thickness, ports, walls)
            )
        except ValueError as error:
            raise CaseError(f"{self.key}.{error}") from None


def resistance(opening: Expr, when_open: Expr, when_shut: Expr) -> Expr:
    """R = R_open / (z + l (1 - z))^2. It goes as the inverse square of the open area."""
    least_area = (when_open / when_shut) ** 0.5
    return when_open / (opening + least_area * (1 - opening)) ** 2


def drop_term(pressure: Expr, normal: Expr, cover: Expr) -> Expr:
    """-dp/dn over the slab. Its integral is the area times the drop in pressure."""
    return -cover * ufl.dot(ufl.grad(pressure), normal)


def next_opening(
    opening: Expr, drop: Expr, *, to_open: Expr, to_shut: Expr, rounding: float
) -> Expr:
    """z after an implicit Euler step, which keeps it within 0 and 1 however long that step is.

    `to_open` and `to_shut` are the two rates K, times the step.
    """
    size = ufl.sqrt(drop**2 + rounding**2)
    opened, shut = to_open * (size + drop) / 2, to_shut * (size - drop) / 2
    return (opening + opened) / (1 + opened + shut)
