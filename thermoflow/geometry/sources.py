"""A case's mesh as arrays, from whichever source it names."""

from thermoflow.case.loader import CaseFile
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import MeshArrays
from thermoflow.geometry.files.loading import load_file
from thermoflow.geometry.importing.assembly import ImportedMesh
from thermoflow.geometry.importing.names import (
    name_boundaries,
    name_interfaces,
    part_regions_from_boundaries,
    places_used,
)
from thermoflow.geometry.importing.periodic import with_joined_sides
from thermoflow.geometry.meshing.layers import with_layers
from thermoflow.geometry.meshing.shapes import build_shape
from thermoflow.geometry.meshing.sizes import SizeField, memory_fault, size_field
from thermoflow.geometry.naming import UNNAMED
from thermoflow.geometry.soundness import free_corners, refuse_bad_cells
from thermoflow.geometry.true_shape import Displacement
from thermoflow.language.names import AXIS
from thermoflow.physics.base.feature import solid_regions


def build_arrays(source: CaseFile) -> MeshArrays:
    case, settings = source.case, source.case.mesh
    made = _with_boundaries(source, None)
    if settings.sizes:
        sizes = size_field(settings, case.parameters, made.arrays)
        if fault := memory_fault(sizes.cell_count(made.arrays)):
            raise CaseError(
                f"mesh.sizes: they ask for {fault}; raise their `spacing`, or check its unit"
            )
        made = _with_boundaries(source, sizes)
    arrays = made.arrays
    arrays.name_regions(settings.regions, case.parameters)
    if settings.file:
        arrays = with_joined_sides(arrays, made.periods, settings, places_used(case))
    if settings.layers:
        arrays = with_layers(arrays, settings.layers, settings.refinement)
    if settings.displacement:
        _displace(arrays, case)
    if settings.file and list(arrays.boundaries) == [UNNAMED] and not arrays.seams:
        arrays.notes.append(
            f"it has no groups, so all its boundary is '{UNNAMED}'; name parts in [mesh.boundaries]"
        )
    if settings.axisymmetric:
        _name_axis(arrays)
    if case.flow:
        arrays = free_corners(arrays, lasting_openings(case), solid_regions(case))
    if wants_clusters(case):
        arrays.cluster()
    arrays.surface = made.arrays.surface
    clashed = part_regions_from_boundaries(arrays, case)
    name_interfaces(arrays, made.arrays.interfaces, case)
    arrays.heeds_names = clashed or made.former is not None or bool(made.periods or made.hidden)
    return arrays


def _with_boundaries(source: CaseFile, sizes: SizeField | None) -> ImportedMesh:
    case, settings = source.case, source.case.mesh
    if settings.file is not None:
        made = load_file(source, sizes)
    elif settings.shape == "parts":
        from thermoflow.geometry.meshing.parts import build_parts  # Gmsh is slow to load.

        made = ImportedMesh(build_parts(settings, case.parameters, sizes))
    else:
        made = ImportedMesh(build_shape(settings, case.parameters))
    name_boundaries(made, case)
    return made


def wants_clusters(case: ParsedCase) -> bool:
    """Whether its kernels go through the cells in tiles. Other schemes' factors prefer a band."""
    return case.time.scheme == "projection"


def lasting_openings(case: ParsedCase) -> list[str]:
    """The boundaries on which the velocity is never prescribed, or only along the normal."""
    return sorted(
        name
        for boundary in case.boundaries.values()
        if not boundary.during
        and "velocity" in boundary.conditions
        and (boundary.conditions["velocity"].traction or boundary.conditions["velocity"].slip)
        for name in boundary.on
    )


def _displace(arrays: MeshArrays, case: ParsedCase) -> None:
    assert case.mesh.displacement
    arrays.displacement = Displacement.of(case.mesh.displacement, case.parameters)
    arrays.undisplaced = arrays.points
    try:
        arrays.points = arrays.displacement.applied_to(arrays.points)
        refuse_bad_cells(arrays)
    except ValueError as error:
        problem = str(error).replace("remesh it", "let it fade more gently, or refine the mesh")
        raise CaseError(f"mesh.displacement: {problem}") from None


def _name_axis(arrays: MeshArrays) -> None:
    radii, tolerance = arrays.points[:, 1], 1e-9 * arrays.extent
    if arrays.points.shape[1] != 2 or radii.min() < -tolerance:
        raise CaseError("mesh.axisymmetric: y is the radius; give a 2D mesh with no y below 0")
    radii[radii < tolerance], arrays.axisymmetric = 0, True
    if (on_axis := (radii[arrays.facets] == 0).all(axis=1)).any():
        others = {name: mask & ~on_axis for name, mask in arrays.boundaries.items()}
        arrays.boundaries = {name: m for name, m in others.items() if m.any()} | {AXIS: on_axis}
