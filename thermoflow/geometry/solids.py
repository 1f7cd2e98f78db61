"""A mesh that is partly solid: which of its patches hold fluid, and which touch none."""

from collections.abc import Sequence
from dataclasses import replace

from firedrake.petsc import PETSc
from mpi4py import MPI

from thermoflow.case.checks.places import Places
from thermoflow.core.errors import CaseError
from thermoflow.geometry.plex import CELL_SETS_LABEL, FACE_SETS_LABEL
from thermoflow.geometry.refining.splitting import facets_by_label
from thermoflow.physics.solid import NO_FLUID


def part_by_solids(
    plex: PETSc.DMPlex, places: Places, solids: Sequence[str], comm: MPI.Comm
) -> tuple[Places, frozenset[int] | None]:
    """Move the facets that border a solid to patches of their own. Collective.

    It gives the places with those patches, and the patches of the fluid's cells. Names that are no
    regions are left to the checks of the case, and without any other the fluid is None: all cells.
    """
    solid = places.patches([name for name in solids if name in places.regions])
    if not solid:
        return places, None
    of_cells = _from_all_ranks(_patches_of_cells(plex), comm)
    if of_cells <= solid:
        raise CaseError(f"flow.solid: {NO_FLUID}")
    shift = max(of_cells | places.patches(list(places.boundaries)))
    in_use = set()
    for patch, facets in facets_by_label(plex, FACE_SETS_LABEL).items():
        for facet in facets.tolist():
            cells = plex.getSupport(facet).tolist()
            is_dry = any(plex.getLabelValue(CELL_SETS_LABEL, cell) in solid for cell in cells)
            if is_dry:
                plex.clearLabelValue(FACE_SETS_LABEL, facet, patch)
                plex.setLabelValue(FACE_SETS_LABEL, facet, patch + shift)
            in_use.add(patch + shift if is_dry else patch)
    of_facets = _from_all_ranks(in_use, comm)
    boundaries = {
        name: of_facets & (patches | {patch + shift for patch in patches})
        for name, patches in places.boundaries.items()
    }
    dry = frozenset(patch for patch in of_facets if patch > shift)
    return replace(places, boundaries=boundaries, dry=dry), of_cells - solid


def places_in_fluid(places: Places, fluid: frozenset[int]) -> Places:
    """Each name with only its part in the fluid.

    One that has no such part stays as it is. A flow's terms there meet only fixed nodes.
    """
    dry = places.dry or frozenset()
    return replace(
        places,
        boundaries={name: own - dry or own for name, own in places.boundaries.items()},
        regions={name: own & fluid or own for name, own in places.regions.items()},
    )


def _patches_of_cells(plex: PETSc.DMPlex) -> set[int]:
    listed = plex.getLabelIdIS(CELL_SETS_LABEL).indices.tolist()
    return {patch for patch in listed if plex.getStratumSize(CELL_SETS_LABEL, patch)}


def _from_all_ranks(patches: set[int], comm: MPI.Comm) -> frozenset[int]:
    return frozenset[int]().union(*comm.allgather(patches))
