"""The names of a file's boundaries and regions, as a case may use them."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from copy import copy

import numpy as np

from thermoflow.case.checks.places import named_places, readings
from thermoflow.case.references import names_used, regions_used
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import Mask, MeshArrays
from thermoflow.geometry.importing.assembly import ImportedMesh
from thermoflow.geometry.importing.contents import some_of
from thermoflow.geometry.importing.inner_groups import inner_note
from thermoflow.geometry.naming import UNNAMED
from thermoflow.language.names import DOMAIN


def places_used(case: ParsedCase) -> set[str]:
    """Every name in a case that may mean a boundary or a region of its mesh."""
    mesh = case.mesh
    used = {name for on in named_places(case).values() for name in on}
    used |= {side for name in used for pair in readings(name) for side in pair}
    used |= set(regions_used(case))
    used |= {name for size in mesh.sizes.values() for name in size.on}
    used |= {name for test in mesh.boundaries.values() for name in names_used(case, test)}
    return used | set(mesh.layers.on if mesh.layers else ())


def name_boundaries(imported: ImportedMesh, case: ParsedCase) -> None:
    """Apply `[mesh.boundaries]`, and keep valid the names that a case has from an older release."""
    arrays, former, used = imported.arrays, imported.former, places_used(case)
    bordering = {side for name in used for side in arrays.interfaces.get(name, ())}
    for name in imported.hidden - used - bordering:
        del arrays.regions[name]
    if DOMAIN in arrays.boundaries:
        arrays.boundaries[f"boundary_{DOMAIN}"] = arrays.boundaries.pop(DOMAIN)
        arrays.notes.append(f"'{DOMAIN}' is the whole mesh, so that group is 'boundary_{DOMAIN}'")
    if former is None:
        arrays.name_by_position(case.mesh.boundaries, case.parameters)
        return
    own = list(arrays.boundaries)
    is_old = not used & (arrays.boundaries.keys() - former.keys() - case.mesh.boundaries.keys())
    fallbacks = dict(former)
    if is_old:
        fallbacks[UNNAMED] = ~np.any([np.zeros(len(arrays.facets), bool), *former.values()], axis=0)
    arrays.boundaries |= {n: mask for n, mask in fallbacks.items() if n in used and n not in own}
    arrays.name_by_position(case.mesh.boundaries, case.parameters)
    if is_old and (changed := _changed(arrays, former, case, used)):
        arrays.notes.append(
            f"the file names its own boundaries ({some_of(own)}), so {some_of(changed)} means "
            "other facets than in releases that did not read those names; check the case's `on`"
        )


def _changed(
    arrays: MeshArrays, former: dict[str, Mask], case: ParsedCase, used: Collection[str]
) -> list[str]:
    """The names in use that meant other facets with the former boundaries."""
    before = copy(arrays)
    before.boundaries = former
    with suppress(CaseError):  # Then the case never ran with them.
        before.name_by_position(case.mesh.boundaries, case.parameters)
        return [
            name
            for name, mask in before.boundaries.items()
            if name in used and not np.array_equal(mask, arrays.boundaries.get(name, ()))
        ]
    return []


def name_interfaces(
    arrays: MeshArrays, interfaces: Mapping[str, list[str]], case: ParsedCase
) -> None:
    """Keep those of a file whose names are still free, and whose regions are still its own."""
    regions = {DOMAIN, *arrays.regions} - set(case.mesh.regions)
    taken = {DOMAIN, *arrays.boundaries, *arrays.regions}
    arrays.interfaces = {
        name: sides
        for name, sides in interfaces.items()
        if name not in taken and regions.issuperset(sides)
    }
    arrays.notes += [inner_note(name) for name in interfaces if name not in arrays.interfaces]


def part_regions_from_boundaries(arrays: MeshArrays, case: ParsedCase) -> bool:
    """Rename each region that has a boundary's name, and tell whether there was one."""
    if DOMAIN in arrays.regions and arrays.regions[DOMAIN].all():
        del arrays.regions[DOMAIN]
    clashes = [name for name in arrays.regions if name in (DOMAIN, *arrays.boundaries)]
    places = named_places(case)
    for name in clashes:
        arrays.regions[f"region_{name}"] = arrays.regions.pop(name)
        keys = [k for k, on in places.items() if name in on and not k.startswith("boundaries.")]
        if keys:
            meaning = "the whole mesh" if name == DOMAIN else "the boundary"
            arrays.notes.append(
                f"in {keys[0]}, '{name}' means {meaning}, though a region has that name too; "
                f"for the region, write 'region_{name}'"
            )
    return bool(clashes)
