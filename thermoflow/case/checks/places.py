"""Checks of a case against the names of its mesh's boundaries and regions."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations, product

from thermoflow.case.checks.names import unknown_regions
from thermoflow.case.references import Use, measured, names_used, output_uses, uses
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.geometry import Mesh
from thermoflow.case.sections.shape import SHAPE
from thermoflow.case.timing.cycle import phases
from thermoflow.core.errors import nearest, suggest
from thermoflow.language.expression import named
from thermoflow.language.names import AXIS, DOMAIN, SIDES, TO, WALL
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.feature import solid_regions

# It stands for the patch of the cells that are in no region.
REST = 0
_SOLID = "flow.solid"


@dataclass(frozen=True)
class Interface:
    """The facets between two sets of patches of cells.

    It is like a boundary of its `near` side: values are taken there, and the normal points away.
    """

    near: frozenset[int]
    far: frozenset[int]


@dataclass(frozen=True)
class Places:
    """The numbered patches of facets, or of cells, that make up each name. Names may overlap."""

    dimension: int
    boundaries: Mapping[str, frozenset[int]]
    regions: Mapping[str, frozenset[int]]
    aliases: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    """A file's own names for interfaces, each with the regions on its near and far side."""
    dry: frozenset[int] | None = None
    """The patches of facets that touch no fluid, once a mesh has been parted by its solids."""

    def is_boundary(self, on: Sequence[str] | None) -> bool:
        return bool(on) and all(name in self.boundaries for name in on or ())

    def patches(self, on: Sequence[str]) -> frozenset[int]:
        by_name = {**self.regions, **self.boundaries}
        return frozenset(patch for name in on for patch in by_name.get(name, ()))

    @property
    def cell_patches(self) -> frozenset[int]:
        """Those of all regions."""
        return frozenset[int]().union(*self.regions.values())

    def is_interface(self, on: Sequence[str] | None) -> bool:
        return bool(on) and all(map(self.sides, on or ()))

    def sides(self, name: str) -> tuple[str, str] | None:
        """The regions A and B, if a name stands for the interface `A_to_B`."""
        if name in self.boundaries or name in self.regions:
            return None
        if name in self.aliases:
            near, far = self.aliases[name]
            return near, far
        known = {DOMAIN, *self.regions}
        return next((pair for pair in readings(name) if set(pair) <= known), None)

    def interfaces(self, on: Sequence[str]) -> list[Interface]:
        """Those of some names, in parts that have no facet twice."""
        beyond: dict[int, frozenset[int]] = {}
        for interface in map(self._interface, on):
            for patch in interface.near:
                beyond[patch] = beyond.get(patch, frozenset()) | interface.far
        return [
            Interface(frozenset(patch for patch in beyond if beyond[patch] == far), far)
            for far in dict.fromkeys(beyond[patch] for patch in sorted(beyond))
        ]

    def surface(self, patches: frozenset[int]) -> Interface:
        """That between some cells and all the others."""
        return Interface(patches, (self.cell_patches | {REST}) - patches)

    def _interface(self, name: str) -> Interface:
        """Cells that are in both regions count as the second's, unless it holds all the first."""
        everywhere = self.cell_patches | {REST}
        first, second = (self.regions.get(side, everywhere) for side in self.sides(name) or ())
        if first <= second:
            return Interface(first, second - first)
        return Interface(first - second, second)


def readings(name: str) -> Iterator[tuple[str, str]]:
    """Each way to read a name as `A_to_B`."""
    words = name.split(TO)
    return ((TO.join(words[:k]), TO.join(words[k:])) for k in range(1, len(words)))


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
    patches = {name: frozenset({i}) for i, name in enumerate([*names, *mesh.regions], 1)}
    boundaries = {name: patches[name] for name in names}
    return Places(mesh.dimension, boundaries, {name: patches[name] for name in mesh.regions})


def _axis(mesh: Mesh) -> list[str]:
    return [AXIS] if mesh.axisymmetric else []


def named_places(case: ParsedCase) -> dict[str, list[str]]:
    """The lists of boundaries or regions outside `[mesh]`, by their keys."""
    lists = {f"boundaries.{name}.on": table.on for name, table in case.boundaries.items()}
    for name, control in case.controls.items():
        if case.shape and name == SHAPE:
            continue  # [shape] has checks of its own.
        lists[f"controls.{name}.on"] = control.on or []
        lists[f"controls.{name}.zero_on"] = control.zero_on or []
    lists |= {f"{key}.on": quantity.on for key, quantity in measured(case).items() if quantity.on}
    for feature in case.features:
        if feature.on and not isinstance(feature, BoundaryFeature):
            lists[f"{feature.key}.on"] = list(feature.on)
    if solids := solid_regions(case):
        lists[_SOLID] = solids
    return lists


def unknown_places(case: ParsedCase, places: Places) -> Iterator[str]:
    """Names that are not on the mesh, or not of the kind that their key needs."""
    regions = [DOMAIN, *places.regions]
    joined = [side for k, side in enumerate(SIDES) if k // 2 in case.mesh.periodic_axes]
    yield from unknown_regions(case, places.regions)
    integrals = measured(case)
    for key, on in named_places(case).items():
        if key == _SOLID:
            yield from _solid_problems(case, places)
            continue
        known = [*places.boundaries, *(() if key.startswith("boundaries.") else regions)]
        inner = places.aliases if key.removesuffix(".on") in integrals else ()
        if any(name not in known and (TO in name or name in places.aliases) for name in on):
            yield from _interface_problems(case, places, key, on)
            continue
        for name in on:
            if name not in known and name in joined:
                yield f"{key}: mesh.periodic joins '{name}' to the opposite side; remove one"
            elif name not in known:
                yield f"{key}: the mesh has no boundary '{name}'; {suggest(name, [*known, *inner])}"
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
    for use in output_uses(case):
        yield from _missing_axes(use, places)
    for use in uses(case):
        on_interface = places.is_interface(use.on)
        if not (on_interface or all(name in [*places.boundaries, *regions] for name in use.on)):
            continue
        names = use.names & use.allowed
        on_boundary = places.is_boundary(use.on)
        yield from _missing_axes(use, places)
        if "n" in names and not (on_boundary or on_interface):
            uses_n = (n for n in use.expression.names if "n" in names_used(case, named(n)))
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


def _missing_axes(use: Use, places: Places) -> Iterator[str]:
    for axis in sorted(use.names & use.allowed & set("xyz"[places.dimension :])):
        axes = " and ".join("xyz"[: places.dimension])
        yield f"{use.key}: '{axis}' has no value on a {places.dimension}D mesh; use {axes}"


def _solid_problems(case: ParsedCase, places: Places) -> Iterator[str]:
    """Solids that are no regions, and conditions that would drive a fluid where there is none."""
    for name in solid_regions(case):
        if name not in (DOMAIN, *places.regions):
            cure = suggest(name, list(places.regions)) if places.regions else ""
            if not cure or name in places.boundaries:
                cure = f'name its cells, as in mesh.regions.{name}_part = "y < 0"'
            yield f"{_SOLID}: the mesh has no region '{name}'; {cure}"
    for side in on_boundaries(case.features) if places.dry else ():
        patches = places.patches(side.on)
        if side.kind and not side.is_still and patches and patches <= (places.dry or set()):
            yield (
                f"{side.key}: no fluid touches {', '.join(side.on)}, as all behind it is solid; "
                f"remove this condition, or correct {_SOLID}"
            )


def _interface_problems(case: ParsedCase, places: Places, key: str, on: list[str]) -> Iterator[str]:
    """Those of a list in which some name looks like an interface's."""
    regions = [DOMAIN, *places.regions]
    known = [*places.boundaries, *regions]
    for name in on:
        if name not in known and not places.sides(name):
            pairs = [TO.join(pair) for pair in permutations(regions, 2)]
            cure = f"write A{TO}B with two of {', '.join(regions)}"
            if meant := nearest(name, [*known, *places.aliases, *pairs]):
                cure = f"did you mean '{meant}'?"
            yield f"{key}: the mesh has no boundary or interface '{name}'; {cure}"
            return
    if key.removesuffix(".on") not in measured(case):
        yield (
            f"{key}: only quantities, objective terms and constraints can lie on an interface, "
            "and scalars need no condition there; name a boundary or a region"
        )
    elif not places.is_interface(on):
        yield f"{key}: it mixes interfaces with other places; use one kind"
    elif case.on_grid:
        yield f"{key}: a grid has no interfaces; use finite elements"


def misplaced_slices(case: ParsedCase, bounds: Sequence[Sequence[float]]) -> Iterator[str]:
    for axis, position in case.output.slices.items():
        low, high = (corner["xyz".index(axis)] for corner in bounds)
        if not low <= position <= high:
            yield f"output.slices.{axis}: it misses the mesh; give one from {low:g} to {high:g}"


def missing_conditions(case: ParsedCase, places: Places) -> Iterator[str]:
    if not case.flow or (solid_regions(case) and places.dry is None):
        return
    gaps: dict[str, list[str | None]] = {}
    for phase in phases(case):
        tables = [b for b in case.boundaries_during(phase).values() if "velocity" in b.conditions]
        names = [*_axis(case.mesh), *(name for table in tables for name in table.on)]
        covered = places.patches(names) | (places.dry or set())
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
                        if place not in case.boundaries[owner].on:
                            cure += (
                                "; to cut one boundary out of another, name it in mesh.boundaries, "
                                f'as in {{ inlet = "{place}" }}'
                            )
                        yield (
                            f"boundaries.{name}.{field}: boundaries.{owner} already sets {field} "
                            f"on '{place}'; keep one of the two{cure}"
                        )
