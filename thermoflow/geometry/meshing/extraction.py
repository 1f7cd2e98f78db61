"""The mesh that Gmsh holds, with its groups and its periodic sides."""

from collections import defaultdict

import gmsh
import numpy as np

from thermoflow.geometry.arrays import Indices, MeshArrays, Points
from thermoflow.geometry.importing.assembly import assemble
from thermoflow.geometry.importing.contents import SOLIDS, MeshContents, flat_kind
from thermoflow.geometry.meshing import mesher

_ENTITIES = ("point", "curve", "surface", "volume")
_SOLIDS = {kind.corners: kind for kind in SOLIDS}


def extract() -> MeshArrays:
    """The mesh of a shape that we gave Gmsh."""
    _refuse_gaps(gmsh.model.getEntities(gmsh.model.getDimension()))
    return assemble(model_contents()).arrays


def model_contents(saved_only: bool = False, by_entity: bool = False) -> MeshContents:
    """With `saved_only`, the parts in no physical group are left out, if any is in one.

    With `by_entity`, a model that has no groups gets one for each of its parts.
    """
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    contents, groups = MeshContents(coordinates.reshape(-1, 3), weld=None), _groups()
    contents.points = contents.points[np.argsort(tags)]
    tags, entities = np.sort(tags).astype(np.int64), gmsh.model.getEntities()
    if saved_only:
        entities = _saved(entities, groups, contents.notes)
    for dimension, entity in entities:
        names = groups.get((dimension, entity), [])
        if by_entity and not groups and dimension > 0:
            names = [str(entity)]
        types, _, nodes = gmsh.model.mesh.getElements(dimension, entity)
        for number, members in zip(types, nodes, strict=True):
            name, _, _, count, _, corners = gmsh.model.mesh.getElementProperties(number)
            if not corners or (dimension == 3 and corners not in _SOLIDS):
                raise ValueError(f"it has cells of type '{name}'; mesh it with tetrahedra")
            kind = _SOLIDS[corners] if dimension == 3 else flat_kind(corners)
            labels = members.astype(np.int64).reshape(-1, count)[:, :corners]
            contents.add(kind, np.searchsorted(tags, labels), names)
    top = contents.dimension
    # Facets in no group add nothing, and those of a part that was left out would be reported.
    contents.blocks = [b for b in contents.blocks if b.sets or b.kind.dimension == top]
    contents.order = [name for names in groups.values() for name in names]
    contents.periods = _periods(contents.points, tags, top - 1) if top > 1 else []
    return contents


def _groups() -> dict[tuple[int, int], list[str]]:
    """The names of the physical groups that each entity is in. A nameless one has its number."""
    found = defaultdict(list)
    for dimension, tag in gmsh.model.getPhysicalGroups():
        try:
            name = gmsh.model.getPhysicalName(dimension, tag) or str(tag)
        except UnicodeDecodeError as error:
            name = error.object.decode("cp1252", "replace")
        for entity in gmsh.model.getEntitiesForPhysicalGroup(dimension, tag):
            found[dimension, int(entity)].append(name)
    return dict(found)


def _saved(
    entities: list[tuple[int, int]], groups: dict[tuple[int, int], list[str]], notes: list[str]
) -> list[tuple[int, int]]:
    top = gmsh.model.getDimension()
    parts = gmsh.model.getEntities(top)
    left = [part for part in parts if part not in groups]
    if len(left) == len(parts):
        left = []
    if left:
        what = _ENTITIES[top]
        notes.append(
            f"{what} {', '.join(str(tag) for _, tag in left[:10])} is left out, as Gmsh saves only "
            f"what is in a physical group; add it to a Physical {what.title()}, or delete it"
        )
    _refuse_gaps([part for part in parts if part not in left])
    return [entity for entity in entities if entity not in left]


def _refuse_gaps(parts: list[tuple[int, int]]) -> None:
    """Gmsh only warns of a part that it fails to mesh."""
    for dimension, tag in parts:
        if dimension > 1 and not len(gmsh.model.mesh.getElementTypes(dimension, tag)):
            reason = "; ".join(mesher.complaints()) or "it gives no reason"
            raise ValueError(
                f"Gmsh leaves {_ENTITIES[dimension]} {tag} without cells ({reason}); "
                "repair the shape, or try a smaller mesh.spacing"
            )


def _periods(points: Points, tags: Indices, dimension: int) -> list[Points]:
    """For each periodic side, the way to it from its twin. One that is turned has no such way."""
    periods = []
    for _, entity in gmsh.model.getEntities(dimension):
        twin, own, others, _ = gmsh.model.mesh.getPeriodicNodes(dimension, entity)
        if twin != entity and len(own):
            ends = np.searchsorted(tags, np.array([own, others], dtype=np.int64))
            ways = points[ends[0]] - points[ends[1]]
            is_shift = np.ptp(ways, axis=0).max() <= 1e-6 * np.abs(ways).max()
            periods.append(ways.mean(axis=0) * is_shift)
    return periods
