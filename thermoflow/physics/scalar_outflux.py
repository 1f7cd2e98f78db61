"""What a scalar loses through a boundary or an interface, other than with the wind: `NAME_outflux`.

    q = (F - k grad c).n

Gradients on a surface are the least accurate part of a solution, and their integral balances
nothing. The residual of the scalar's equation gives the flow that does. So in an integrand, q is
shifted by the one number that makes its integral over the surface equal to that flow.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any

from thermoflow.language.expression import Expression, named, parse
from thermoflow.language.section import Section
from thermoflow.physics.base.feature import Feature, Need
from thermoflow.physics.base.unknowns import FluxShift, Unknown
from thermoflow.physics.turbulence import eddy_viscosity_of

Surface = tuple[str, ...]
_ONE, _SUM = parse(1), parse("first + second")


class OutfluxKeys(Section):
    """It has none: a case asks for an outflux by using its name."""


class Outflux(Feature):
    """It adds the name to every scalar, and a shift for each surface on which it is integrated."""

    table = "scalars.NAME"
    keys: OutfluxKeys
    cure_on_grids = "integrate the scalar's gradient, or use finite elements"

    @property
    def field(self) -> str:
        return self.path[1]

    @property
    def name(self) -> str:
        return f"{self.field}_outflux"

    def needs(self) -> Iterator[tuple[str, Need]]:
        for table, name in self._users:
            yield f"{table}.{name}.integrand", Need.WEAK_FORM

    def definitions(self) -> Mapping[str, Expression]:
        if self.name in self.case.quantities:
            return {}
        names = {self.name: self._estimate}
        for on in self._surfaces:
            parts = {"first": self._estimate, "second": named(self._shift(on))}
            names[self._shifted(on)] = _SUM.substituted(parts)
        return names

    def on_surface(self, integrand: Expression, on: Sequence[str]) -> Expression:
        if tuple(on) not in self._surfaces:
            return integrand
        return _replaced(integrand, self.name, self._shifted(tuple(on)), self.case.parameters)

    def unknowns(self) -> Sequence[Unknown]:
        return [
            Unknown(self._shift(on), element="number", public=False, late=True, carried=False)
            for on in self._surfaces
        ]

    def flux_shifts(self) -> Sequence[FluxShift]:
        return [FluxShift(self._shift(on), self.field, self._estimate, on) for on in self._surfaces]

    def _shifted(self, on: Surface) -> str:
        """The spaces set this name and the next apart from a case's."""
        return f"{self.name} on {', '.join(on)}"

    def _shift(self, on: Surface) -> str:
        return f"shift of {self._shifted(on)}"

    @cached_property
    def _users(self) -> dict[tuple[str, str], Surface]:
        """The integrals that use it, by their tables and names."""
        case = self.case
        if self.name in (*case.own_names, *case.quantities):
            return {}

        def uses_it(integral: Any) -> bool:
            names = integral.integrand.reach(case.parameters)
            return self.name in names or self._shifted(tuple(integral.on)) in names

        return {
            (table, name): tuple(integral.on)
            for table in ("quantities", "objective", "constraints")
            for name, integral in getattr(case, table).items()
            if integral.integrand and integral.on and uses_it(integral)
        }

    @property
    def _surfaces(self) -> list[Surface]:
        return sorted(set(self._users.values()))

    @cached_property
    def _estimate(self) -> Expression:
        """q, from the gradients."""
        case, keys = self.case, self.case.scalars[self.field]
        fluxes = [keys.convective_flux] if keys.convective_flux else []
        fluxes.append(_diffusion(keys.diffusivity, self.field))
        for other, attraction in keys.attraction.items():
            fluxes.append(_attraction(attraction, other))
        if case.flow and case.flow.turbulence != "none":
            factors = {
                "capacity": keys.capacity or _ONE,
                "eddies": eddy_viscosity_of(case),
                "divisor": parse(case.flow.density * keys.turbulent_prandtl),
            }
            mixing = parse("capacity * eddies / divisor").substituted(factors)
            fluxes.append(_diffusion(mixing, self.field))
        return _along_normal(tuple(fluxes))


@cache
def _diffusion(diffusivity: Expression, field: str) -> Expression:
    return parse("-k * grad(c)").substituted({"k": diffusivity, "c": named(field)})


@cache
def _attraction(strength: Expression, other: str) -> Expression:
    return parse("k * grad(c)").substituted({"k": strength, "c": named(other)})


@cache
def _along_normal(fluxes: tuple[Expression, ...]) -> Expression:
    total = fluxes[0]
    for flux in fluxes[1:]:
        total = _SUM.substituted({"first": total, "second": flux})
    return parse("dot(flux, n)").substituted({"flux": total})


def _replaced(
    expression: Expression, old: str, new: str, parameters: Mapping[str, Expression]
) -> Expression:
    """With one name in the place of another. Parameters that use the old one are written out."""
    written_out = {
        name: _replaced(
            parameters[name], old, new, {n: v for n, v in parameters.items() if n != name}
        )
        for name in expression.names
        if name in parameters and old in parameters[name].reach(parameters)
    }
    return expression.substituted({**written_out, old: named(new)})
