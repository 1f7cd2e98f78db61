"""A new mesh of a shape, with the names, the corners and the local sizes of the one that moved."""

from dataclasses import replace

import numpy as np
import psutil

from thermoflow.case.checks.places import Places
from thermoflow.case.schema import ParsedCase
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError, ThermoflowError
from thermoflow.core.parallel import on_root
from thermoflow.geometry.arrays import Mask, MeshArrays, Points, area_vectors
from thermoflow.geometry.domain import Domain
from thermoflow.geometry.meshing import mesher
from thermoflow.geometry.meshing.layers import with_layers
from thermoflow.geometry.meshing.sizes import BYTES_A_CELL
from thermoflow.geometry.shaped.curves import with_new_edges
from thermoflow.geometry.shaped.domain import ShapedDomain
from thermoflow.geometry.shaped.filling import fill_skin
from thermoflow.geometry.shaped.sizes import CarriedSizes, edge_length, gather_sizes
from thermoflow.geometry.shaped.skin import OUTSIDE, MovedSkin, Skin, gather_skin
from thermoflow.geometry.shaped.surfaces import with_new_triangles
from thermoflow.geometry.soundness import free_corners, quality, refuse_bad_cells
from thermoflow.geometry.sources import lasting_openings, wants_clusters
from thermoflow.physics.base.feature import solid_regions

# A mesh was made anisotropic on purpose if more than this share of its cells have a lower quality.
THIN_SHARE, THIN_QUALITY = 0.1, 0.3
# New triangles cut corners, so the old ones stay unless an edge has changed by this factor.
STRETCHED = 1.4
# The cells are made a second time if their edges miss the wanted length by more than this factor.
SIZE_MISS = 1.05


class RemeshingError(ThermoflowError):
    """Why a shape has no new mesh."""


def obstacle(domain: Domain, case: ParsedCase) -> str | None:
    """Why no new mesh could stand for this one, if that is so. Collective."""
    if domain.facts.seams:
        return "the mesh is periodic"
    if domain.quadrilateral:
        return "the mesh has quadrilaterals"
    if domain.cell_count * BYTES_A_CELL > domain.comm.bcast(psutil.virtual_memory().total):
        return "the mesh is too large for Gmsh on one node"
    thin = sum((quality(cells) < THIN_QUALITY).sum() for _, cells in domain.corners_in_turn())
    if case.mesh.layers and case.mesh.refine:
        return "a new mesh could not have both mesh.layers and mesh.refine"
    if not case.mesh.layers and domain.comm.allreduce(thin) > THIN_SHARE * domain.cell_count:
        return (
            "the mesh has thin cells that are not from mesh.layers, and a new one would lose them"
        )
    return None


def remeshed(domain: ShapedDomain, case: ParsedCase) -> MeshArrays | None:
    """Collective; only rank 0 gets the mesh. Raises RemeshingError on all ranks if it fails."""
    skin, samples = gather_skin(domain, bool(case.mesh.layers)), gather_sizes(domain)

    def make() -> MeshArrays:
        assert skin and samples
        try:
            with mesher.silence():
                arrays = _finished(_cells(skin, samples, domain.places, case), case)
        except (ValueError, CaseError) as error:
            raise RemeshingError(_reason(error)) from None
        arrays.interfaces = domain.facts.interfaces
        return arrays

    return on_root(domain.comm, make)


def _reason(error: Exception) -> str:
    """Without the cure, which would be one for a case's own mesh."""
    return str(error).rpartition(";")[0] or str(error)


def _cells(
    skin: MovedSkin, samples: tuple[Points, Array], places: Places, case: ParsedCase
) -> MeshArrays:
    # Gmsh's tolerances suit cells of size 1. Scaling by a power of 2 leaves no round-off.
    unit = 2.0 ** np.round(np.log2(np.median(skin.sizes)))
    loose = _loose(skin, places, case)
    skin = replace(skin, points=skin.points / unit, sizes=skin.sizes / unit)
    sizes = CarriedSizes(
        np.concatenate([samples[0] / unit, skin.points]),
        np.concatenate([samples[1] / unit, skin.sizes_at_points]),
    )
    if places.dimension == 2:
        arrays = _filled(with_new_edges(skin, loose), sizes, places)
    else:
        try:
            arrays = _filled(with_new_triangles(skin, loose), sizes, places)
        except ValueError as error:
            arrays = _filled(skin, sizes, places)
            arrays.notes.append(f"its surface keeps its distorted triangles ({_reason(error)})")
    arrays.points *= unit
    return arrays


def _loose(skin: MovedSkin, places: Places, case: ParsedCase) -> Mask:
    """The facets that should not stay as they are."""
    moved, rest = skin.points[skin.facets], skin.rest[skin.facets]
    if places.dimension == 2:
        loose = (moved != rest).any(axis=(1, 2))
    else:
        now, before = (np.linalg.norm(c - np.roll(c, 1, axis=1), axis=2) for c in (moved, rest))
        areas = [np.linalg.norm(area_vectors(corners), axis=1) for corners in (moved, rest)]
        changes = np.column_stack([now / before, np.sqrt(areas[0] / areas[1])])
        loose = np.abs(np.log(changes)).max(axis=1) > np.log(STRETCHED)
    if layers := case.mesh.layers:  # They run out through the other boundaries, and will again.
        on_walls = np.isin(skin.labels[:, 0], list(places.patches(layers.on)))
        touches = np.isin(skin.facets, skin.facets[on_walls]).any(axis=1)
        loose |= touches & ~on_walls & (skin.labels[:, 2] == OUTSIDE)
    return loose


def _filled(skin: Skin, sizes: CarriedSizes, places: Places) -> MeshArrays:
    """Gmsh's edges are not as long as it is told, above all in 3D, so that is measured."""
    arrays = fill_skin(skin, sizes, places)
    corners = arrays.points[arrays.cells]
    miss = np.exp(np.log(edge_length(corners) / sizes(corners.mean(axis=1))).mean())
    if 1 / SIZE_MISS < miss < SIZE_MISS:
        return arrays
    return fill_skin(skin, lambda points: sizes(points) / np.clip(miss, 0.7, 1.5), places)


def _finished(arrays: MeshArrays, case: ParsedCase) -> MeshArrays:
    """With what the case does to any mesh of its own."""
    refuse_bad_cells(arrays)
    if case.mesh.layers:
        arrays = with_layers(arrays, case.mesh.layers, case.mesh.refinement)
    if case.flow:
        arrays = free_corners(arrays, lasting_openings(case), solid_regions(case))
    if wants_clusters(case):
        arrays.cluster()
    arrays.axisymmetric = case.mesh.axisymmetric
    return arrays
