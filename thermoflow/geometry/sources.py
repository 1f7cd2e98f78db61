"""A case's mesh as arrays, from whichever source it names."""

import math
from pathlib import Path

import numpy as np
import psutil

from thermoflow.case.loader import CaseFile
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.geometry import Mesh
from thermoflow.core.errors import CaseError
from thermoflow.geometry.arrays import MeshArrays
from thermoflow.geometry.meshing.layers import with_layers
from thermoflow.geometry.meshing.shapes import build_shape
from thermoflow.geometry.meshing.sizes import BYTES_A_CELL, SizeField, size_field
from thermoflow.geometry.naming import UNNAMED
from thermoflow.geometry.soundness import free_corners, refuse_bad_cells
from thermoflow.language import numeric
from thermoflow.language.names import AXIS

CAD = (".step", ".stp", ".iges", ".igs", ".brep")


def build_arrays(source: CaseFile) -> MeshArrays:
    case, settings = source.case, source.case.mesh
    arrays = _with_boundaries(source, None)
    if settings.sizes:
        sizes = size_field(settings, case.parameters, arrays)
        if (cells := sizes.cell_count(arrays)) * BYTES_A_CELL > psutil.virtual_memory().total:
            raise CaseError(
                f"mesh.sizes: they ask for about {cells:.1e} cells, too many for this machine's "
                "memory; raise their `spacing`, or check its unit"
            )
        arrays = _with_boundaries(source, sizes)
    arrays.name_regions(settings.regions, case.parameters)
    if settings.layers:
        arrays = with_layers(arrays, settings.layers, settings.refinement)
    if settings.displacement:
        _displace(arrays, case)
    if settings.file and list(arrays.boundaries) == [UNNAMED]:
        arrays.notes.append(
            f"it has no groups, so all its boundary is '{UNNAMED}'; name parts in [mesh.boundaries]"
        )
    if settings.axisymmetric:
        _name_axis(arrays)
    if case.flow:
        arrays = free_corners(arrays, lasting_openings(case))
    if wants_clusters(case):
        arrays.cluster()
    return arrays


def _with_boundaries(source: CaseFile, sizes: SizeField | None) -> MeshArrays:
    """Gmsh, meshio and MeshLab are slow to load, so they are imported where they are needed."""
    case, settings = source.case, source.case.mesh
    if settings.file is not None:
        path = source.resolve(settings.file)
        try:
            arrays = _read(path, settings, sizes and sizes.in_units(settings.scale))
        except (ValueError, OSError) as error:
            raise CaseError(f"mesh.file: cannot use {path}: {error}") from None
        arrays.points = arrays.points * settings.scale
    elif settings.shape == "parts":
        from thermoflow.geometry.meshing.parts import build_parts

        arrays = build_parts(settings, case.parameters, sizes)
    else:
        arrays = build_shape(settings, case.parameters)
    arrays.name_by_position(settings.boundaries, case.parameters)
    return arrays


def wants_clusters(case: ParsedCase) -> bool:
    """Whether its kernels go through the cells in tiles. Other schemes' factors prefer a band."""
    return case.time.scheme == "projection"


def lasting_openings(case: ParsedCase) -> list[str]:
    """The boundaries on which the velocity is never prescribed."""
    return sorted(
        name
        for boundary in case.boundaries.values()
        if not boundary.during
        and "velocity" in boundary.conditions
        and boundary.conditions["velocity"].traction
        for name in boundary.on
    )


def _read(path: Path, settings: Mesh, sizes: SizeField | None) -> MeshArrays:
    from thermoflow.geometry.files import gmsh_files, surface_files
    from thermoflow.geometry.meshing.surface import clean_surface

    with path.open("rb") as file:
        suffix, start = path.suffix.lower(), file.read(1024)
    spacing = settings.spacing and settings.spacing / settings.scale
    if suffix == ".geo":
        if settings.sizes:
            raise ValueError("a script sets its own sizes; move mesh.sizes into it, as fields")
        return gmsh_files.mesh_script(path, spacing, settings.grading, settings.refinement)
    if suffix in CAD:
        return gmsh_files.mesh_cad(path, spacing, settings.grading or 1, settings.refinement, sizes)
    if suffix == ".stl":
        found: MeshArrays | tuple = surface_files.read_stl(path)
    elif suffix == ".vtp" or (suffix == ".vtk" and b"POLYDATA" in start):
        found = surface_files.read_polygons(path)
    elif b"$MeshFormat" in start or (suffix == ".msh" and not start.lstrip().startswith(b"(")):
        found = gmsh_files.read_msh(path)
    else:
        from thermoflow.geometry.files.meshio_files import read_meshio

        found = read_meshio(path)
    if isinstance(found, tuple):
        from thermoflow.geometry.meshing.surface_mesher import mesh_inside

        return mesh_inside(
            clean_surface(*found), spacing, settings.grading or 1, settings.refinement, sizes
        )
    for key in ("spacing", "grading", "sizes"):
        if getattr(settings, key):
            raise ValueError(f"it is already meshed; remove mesh.{key}")
    found.halvings = halvings(settings)
    return found


def halvings(settings: Mesh) -> int:
    """How often the cells of a finished mesh are to be split. Raises ValueError if none will do."""
    count = math.log2(settings.refinement)
    if not count.is_integer():
        raise ValueError(
            "it is already meshed, so cells can only be halved; refine it by 2, 4 or 8"
        )
    return int(count)


def _displace(arrays: MeshArrays, case: ParsedCase) -> None:
    assert case.mesh.displacement
    points = arrays.points
    known = dict(zip("xyz", points.T, strict=False))
    try:
        moves = numeric.evaluate(case.mesh.displacement, case.parameters, known)
        if not isinstance(moves, list) or len(moves) != points.shape[1]:
            raise ValueError(f"expected a list of {points.shape[1]} expressions")
        arrays.points = points + np.column_stack([np.broadcast_to(m, len(points)) for m in moves])
        if not np.isfinite(arrays.points).all():
            raise ValueError("it is not finite at every vertex")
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
