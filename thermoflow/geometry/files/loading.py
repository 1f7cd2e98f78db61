"""The mesh of a case's `mesh.file`: read, or made from the script, solid or surface that it is."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from thermoflow.case.loader import CaseFile
from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import Indices, Mask, find_rows
from thermoflow.geometry.files import formats
from thermoflow.geometry.importing.assembly import ImportedMesh, assemble, triangles_of
from thermoflow.geometry.importing.contents import MeshContents
from thermoflow.geometry.importing.halving import halvings
from thermoflow.geometry.importing.names import places_used
from thermoflow.geometry.meshing.sizes import SizeField
from thermoflow.language.names import WALL
from thermoflow.readers import cad_units

CAD = (*cad_units.STEP, *cad_units.IGES, ".brep")


def load_file(source: CaseFile, sizes: SizeField | None) -> ImportedMesh:
    settings = source.case.mesh
    assert settings.file is not None
    path = source.resolve(settings.file)
    # OpenCASCADE turns every file into millimetres.
    scale = settings.scale / cad_units.MILLIMETRES[settings.unit or "mm"]
    spacing = settings.spacing and settings.spacing / scale
    try:
        imported = _mesh(source, path, spacing, sizes and sizes.in_units(scale))
    except (ValueError, OSError) as error:
        raise CaseError(f"mesh.file: cannot use {path}: {error}") from None
    imported.arrays.points = imported.arrays.points * scale
    imported.arrays.surface = imported.arrays.surface and imported.arrays.surface.scaled(scale)
    is_open = cad_units.states_unit(path) and not settings.unit
    if is_open and (unit := cad_units.stated_unit(path)) not in ("mm", None):
        imported.arrays.notes.append(
            f"the file's unit is {unit}, and its lengths were turned into mm; "
            'choose with mesh.unit, such as "m"'
        )
    return imported


def _mesh(
    source: CaseFile, path: Path, spacing: float | None, sizes: SizeField | None
) -> ImportedMesh:
    """Gmsh and MeshLab are slow to load, so they are imported where they are needed."""
    settings, suffix = source.case.mesh, path.suffix.lower()
    if suffix in (".geo", *CAD) and (settings.tags or settings.tag_array):
        raise ValueError("it is not meshed yet, so no tags fit it; remove mesh.tags and tag_array")
    if suffix == ".geo":
        from thermoflow.geometry.files.gmsh_scripts import mesh_script

        if settings.sizes:
            raise ValueError("a script sets its own sizes; move mesh.sizes into it, as fields")
        contents, model = mesh_script(path, spacing, settings.grading, settings.refinement)
        imported = assemble(contents)
        imported.arrays.surface = model
        return imported
    if suffix in CAD:
        from thermoflow.geometry.files.cad_files import mesh_cad

        grading = settings.grading or 1
        return ImportedMesh(mesh_cad(path, spacing, grading, settings.refinement, sizes))
    tag_files = [source.resolve(name) for name in settings.tags or ()]
    contents = formats.read_contents(path, tag_files, settings.tag_array)
    contents.check()
    if contents.is_surface and formats.has_surfaces(path):
        return _inside(contents, settings, spacing, sizes, places_used(source.case))
    for key in ("spacing", "grading", "sizes"):
        if getattr(settings, key):
            raise ValueError(f"it is already meshed; remove mesh.{key}")
    imported = assemble(contents)
    imported.arrays.halvings = halvings(settings.refinement)
    return imported


def _inside(
    contents: MeshContents,
    settings: Mesh,
    spacing: float | None,
    sizes: SizeField | None,
    used: Collection[str],
) -> ImportedMesh:
    """The mesh within a surface. Its cells follow the borders of the patches if a case uses any."""
    from thermoflow.geometry.meshing.patches import Patches
    from thermoflow.geometry.meshing.surface import clean_surface
    from thermoflow.geometry.meshing.surface_mesher import mesh_inside

    triangles, masks = _triangles(contents)
    has_patches = not all(mask.all() for mask in masks.values())
    patches = Patches(contents.points, triangles, masks) if has_patches else None
    surface = clean_surface(contents.points, triangles)
    followed = patches if masks.keys() & set(used) else None
    grading = settings.grading or 1
    arrays = mesh_inside(surface, spacing, grading, settings.refinement, sizes, followed)
    arrays.notes += contents.notes
    if patches is None:
        return ImportedMesh(arrays)
    former = dict(arrays.boundaries)
    named, notes = patches.boundaries(arrays, arrays.boundaries.pop(WALL))
    arrays.boundaries = named | {n: m for n, m in arrays.boundaries.items() if n not in named}
    arrays.notes += notes if followed else []
    return ImportedMesh(arrays, former)


def _triangles(contents: MeshContents) -> tuple[Indices, dict[str, Mask]]:
    """Those of a surface, and a mask of them for each of its sets."""
    blocks = [block for block in contents.blocks if block.kind.dimension == 2]
    triangles = np.concatenate([triangles_of(b.corners) for b in blocks if not b.is_attached])
    sets = [(name, b.corners[rows]) for b in blocks for name, rows in b.sets.items() if len(rows)]
    members = [np.sort(triangles_of(polygons), axis=1) for _, polygons in sets]
    places = find_rows(np.concatenate([triangles[:0], *members]), np.sort(triangles, axis=1))
    ends = np.cumsum([len(rows) for rows in members])
    masks = {name: np.zeros(len(triangles), dtype=bool) for name, _ in sets}
    for (name, _), rows in zip(sets, np.split(places, ends[:-1]), strict=False):
        masks[name][rows[rows >= 0]] = True
    return triangles, {name: mask for name, mask in masks.items() if mask.any()}
