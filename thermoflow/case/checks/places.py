"""Checks of a case against the names of its mesh's boundaries and regions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from thermoflow.case.references import measured, names_used, uses
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.geometry import Mesh
from thermoflow.case.timing.cycle import phases
from thermoflow.core.errors import suggest
from thermoflow.language.expression import parse
from thermoflow.language.names import AXIS, DOMAIN, SIDES, WALL
from thermoflow.physics.base.boundary import BoundaryFeature


@dataclass(frozen=True)
class Places:
    """The numbered patches of facets, or of cells, that make up each name. Names may overlap."""

    dimension: int
    boundaries: Mapping[str, frozenset[int]]
    regions: Mapping[str, frozenset[int]]

    def is_boundary(self, on: Sequence[str] | None) -> bool:
        return bool(on) and all(name in self.boundaries for name in on or ())

    def patches(self, on: Sequence[str]) -> frozenset[int]:
        named = {**self.regions, **self.boundaries}
        return frozenset(patch for name in on for patch in named.get(name, ()))


def built_in_sides(mesh: Mesh) -> list[str]:
    if mesh.shape == "parts":
        return [WALL]
    sides = [SIDES[k] for k in range(2 * (mesh.dimension or 0)) if k // 2 not in mesh.periodic_axes]
    return [*sides, WALL] if mesh.mask else sides


def expected_places(mesh: Mesh) -> Places | None:
    """The names that a built-in shape can have, which are known without meshing it."""
    if mesh.file or mesh.dimension is None:
        return None
    names = [*built_in_sides(mesh), *_axis(mesh), *mesh.boundaries]
    patches = {name: frozenset({i}) for i, name in enumerate([*names, *mesh.regions])}
    boundaries = {name: patches[name] for name in names}
    return Places(mesh.dimension, boundaries, {name: patches[name] for name in mesh.regions})


def _axis(mesh: Mesh) -> list[str]:
    return [AXIS] if mesh.axisymmetric else []


def named_places(case: ParsedCase) -> dict[str, list[str]]:
    """The lists of boundaries or regions outside `[mesh]`, by their keys."""
    lists = {f"boundaries.{name}.on": table.on for name, table in case.boundaries.items()}
    for name, control in case.controls.items():
        lists[f"controls.{name}.on"] = control.on or []
        lists[f"controls.{name}.zero_on"] = control.zero_on or []
    lists |= {f"{key}.on": quantity.on for key, quantity in measured(case).items() if quantity.on}
    for feature in case.features:
        if feature.on and not isinstance(feature, BoundaryFeature):
            lists[f"{feature.key}.on"] = list(feature.on)
    return lists


def unknown_places(case: ParsedCase, places: Places) -> Iterator[str]:
    """Names that are not on the mesh, or not of the kind that their key needs."""
    regions = [DOMAIN, *places.regions]
    joined = [side for k, side in enumerate(SIDES) if k // 2 in case.mesh.periodic_axes]
    for key, on in named_places(case).items():
        known = [*places.boundaries, *(() if key.startswith("boundaries.") else regions)]
        for name in on:
            if name not in known and name in joined:
                yield f"{key}: mesh.periodic joins '{name}' to the opposite side; remove one"
            elif name not in known:
                yield f"{key}: the mesh has no boundary '{name}'; {suggest(name, known)}"
        if set(on) & set(places.boundaries) and set(on) & (set(known) - set(places.boundaries)):
            yield f"{key}: it mixes boundaries with regions; use one kind"
    for key, quantity in measured(case).items():
        if quantity.at and len(quantity.at) != places.dimension:
            yield f"{key}.at: give {places.dimension} coordinates, as the mesh has"
    for name, control in case.controls.items():
        if control.fractional_penalty and set(control.on or ()) & set(regions):
            yield f"controls.{name}.fractional_penalty: it is a norm on boundaries; remove it"
    for name, data in case.data.items():
        if data.images and places.dimension != 2:
            yield f"data.{name}.images: images are flat; use them on a 2D mesh"
    for name, data in case.data.items():
        if data.along and data.along not in "xyz"[: places.dimension]:
            yield f"data.{name}.along: the mesh has no {data.along}; choose another axis"
    if case.output.slices and places.dimension < 3:
        yield f"output.slices: a {places.dimension}D mesh is shown whole; remove it"
    for use in uses(case):
        if use.on and not all(name in [*places.boundaries, *regions] for name in use.on):
            continue
        names = use.names & use.allowed
        on_boundary = places.is_boundary(use.on)
        for axis in sorted(names & set("xyz"[places.dimension :])):
            axes = " and ".join("xyz"[: places.dimension])
            yield f"{use.key}: '{axis}' has no value on a {places.dimension}D mesh; use {axes}"
        if "n" in names and not on_boundary:
            uses_n = (n for n in use.expression.names if "n" in names_used(case, parse(n)))
            what = next(uses_n)
            what = "the normal 'n'" if what == "n" else f"'{what}' needs the normal 'n', which"
            yield f"{use.key}: {what} exists on boundaries only; name them in `on`"
        for name in sorted(names & set(case.controls)):
            on = case.controls[name].on or []
            meets = on_boundary and places.patches(on) & places.patches(use.on)
            if places.is_boundary(on) and not meets:
                yield (
                    f"{use.key}: the control '{name}' has values on {', '.join(on)} only; "
                    f"use it there, or change controls.{name}.on"
                )


def misplaced_slices(case: ParsedCase, bounds: Sequence[Sequence[float]]) -> Iterator[str]:
    for axis, position in case.output.slices.items():
        low, high = (corner["xyz".index(axis)] for corner in bounds)
        if not low <= position <= high:
            yield f"output.slices.{axis}: it misses the mesh; give one from {low:g} to {high:g}"


def missing_conditions(case: ParsedCase, places: Places) -> Iterator[str]:
    if not case.flow:
        return
    gaps: dict[str, list[str | None]] = {}
    for phase in phases(case):
        tables = [b for b in case.boundaries_during(phase).values() if "velocity" in b.conditions]
        names = [*_axis(case.mesh), *(name for table in tables for name in table.on)]
        covered = places.patches(names)
        if bare := [name for name, patches in places.boundaries.items() if patches - covered]:
            gaps.setdefault(", ".join(bare), []).append(phase)
    for bare_names, during in gaps.items():
        when = "" if during == phases(case) else f" during {', '.join(map(str, during))}"
        yield (
            f"boundaries: no velocity condition on {bare_names}{when}; add velocity = "
            f"{[0] * places.dimension} for a wall, or a traction for an opening"
        )


def clashing_conditions(case: ParsedCase, places: Places) -> Iterator[str]:
    for phase in phases(case):
        owners: dict[tuple[str, int], str] = {}
        for name, boundary in case.boundaries_during(phase).items():
            for field, place in product(boundary.conditions, boundary.on):
                if case.mesh.axisymmetric and (field, place) == ("velocity", AXIS):
                    yield f"boundaries.{name}.on: the axis takes no velocity condition; remove it"
                for patch in places.patches([place]):
                    if (owner := owners.setdefault((field, patch), name)) != name:
                        cure = ", or give them different phases in `during`" if phase else ""
                        yield (
                            f"boundaries.{name}.{field}: boundaries.{owner} already sets {field} "
                            f"on '{place}'; keep one of the two{cure}"
                        )
