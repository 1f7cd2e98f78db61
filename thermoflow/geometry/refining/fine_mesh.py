"""The steps of `mesh.refine`, from a coarse mesh to Firedrake's fine one in its true shape."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_any, together
from thermoflow.geometry.arrays import Indices, Mask, Points, describe, unwrapped
from thermoflow.geometry.plex import SourceMesh
from thermoflow.geometry.refining import splitting
from thermoflow.geometry.refining.faces import classify, faces_near, longest_edges
from thermoflow.geometry.refining.snapping import MarkedBoundary, bearable_shares, volume_ratios
from thermoflow.geometry.refining.vertices import Vertices
from thermoflow.geometry.true_shape import Displacement

_FACES_LABEL = "True Faces"


@dataclass
class FineMesh:
    """A mesh whose new vertices still lie midway between the old ones."""

    mesh: fd.MeshGeometry
    places: Points | None = None
    """Where this rank's own vertices belong, if the true shape is known."""
    notes: list[str] = field(default_factory=list)


def refined(coarse: SourceMesh, reorder: bool, comm: MPI.Comm) -> FineMesh:
    """Spread a mesh over the ranks, split it, and find its true shape. It uses up `coarse.plex`."""
    seams, has_surface = coarse.facts.seams, comm.bcast(coarse.surface is not None)
    splitting.distribute(coarse.plex)
    if has_surface:
        _label_faces(coarse, comm)
    plex = splitting.split(coarse.plex, coarse.splits, seams, comm)
    fine = FineMesh(
        fd.Mesh(plex, reorder=reorder, distribution_parameters={"partition": False}, comm=comm)
    )
    if not (has_surface or coarse.displacement):
        return fine
    vertices = Vertices(fine.mesh, seams, comm)
    places = vertices.own_points
    if has_surface:
        moves, fine.notes = _onto_surface(coarse, fine.mesh.topology_dm, vertices)
        places = places + moves
    if coarse.displacement:
        places = _displaced(vertices, places, coarse.displacement)
    if coarse.facts.axisymmetric:
        places = _off_axis(places, np.ptp(coarse.facts.bounds, axis=0).max(), comm)
    fine.places = places
    return fine


def _label_faces(coarse: SourceMesh, comm: MPI.Comm) -> None:
    """Mark each facet of the boundary with its face. Its pieces will inherit that."""
    plex = coarse.plex
    facets = splitting.boundary_facets(plex)
    points = splitting.positions(plex)[splitting.vertices_of(plex, facets, plex.getDimension())]
    corners = unwrapped(points, coarse.facts.seams)
    reach = comm.allreduce(longest_edges(corners).max(initial=0), op=MPI.MAX)
    with faces_near(coarse.surface, corners.mean(axis=1), reach, comm) as faces:
        found = classify(faces, corners)
    plex.createLabel(_FACES_LABEL)
    for facet, face in zip(facets.tolist(), found.tolist(), strict=True):
        plex.setLabelValue(_FACES_LABEL, facet, face)


def _own_facets(plex: PETSc.DMPlex) -> tuple[Indices, Indices]:
    """The vertices of this rank's own facets on the boundary, and each facet's face."""
    labelled = splitting.facets_by_label(plex, _FACES_LABEL)
    facets = np.concatenate([np.zeros(0, dtype=np.int64), *labelled.values()])
    faces = np.repeat(list(labelled), [len(members) for members in labelled.values()])
    halo = plex.getPointSF().getGraph()[1] if plex.comm.size > 1 else []
    own = ~np.isin(facets, halo)
    return splitting.vertices_of(plex, facets[own], plex.getDimension()), faces[own].astype(
        np.int64
    )


def _onto_surface(
    coarse: SourceMesh, plex: PETSc.DMPlex, vertices: Vertices
) -> tuple[Points, list[str]]:
    """The moves of this rank's own vertices, and notes on those that fall short."""
    facets, beside = _own_facets(plex)
    plex.removeLabel(_FACES_LABEL)
    boundary = MarkedBoundary(vertices, vertices.from_plex(facets), beside, coarse.splits)
    points = vertices.own_points[boundary.holds]
    with faces_near(coarse.surface, points, 2 * boundary.reach, vertices.comm) as faces:
        moves, lost = boundary.moves(faces)
    shares = bearable_shares(vertices, moves)
    held_back = boundary.holds & (shares < 1) & moves.any(axis=1)
    reasons = (
        (lost, "the coarse facets there follow none of its faces"),
        (held_back, "they would crush the cells behind them"),
    )
    notes = [
        f"mesh.refine leaves {count:,} of the boundary's vertices off the true surface, the first "
        f"near {_first_place(vertices, chosen)}, since {reason}; use smaller coarse cells there"
        for chosen, reason in reasons
        if (count := vertices.comm.allreduce(int(chosen.sum())))
    ]
    return shares[:, None] * moves, notes


def _displaced(vertices: Vertices, places: Points, displacement: Displacement) -> Points:
    def moved() -> Points:
        try:
            return displacement.applied_to(places)
        except ValueError as error:
            raise CaseError(f"mesh.displacement: {error}") from None

    comm, displaced = vertices.comm, together(vertices.comm, moved)
    moves = vertices.with_halo(displaced - vertices.own_points)
    ratios = volume_ratios(vertices, vertices.cells, moves)
    # A mesh that is mirrored as a whole is sound.
    ratios *= np.sign(comm.allreduce(np.sign(ratios).sum()))
    inverted = vertices.cells[(ratios < 1e-12).any(axis=1)]
    if on_any(comm, len(inverted)):
        chosen = np.zeros(vertices.own_count, dtype=bool)
        chosen[vertices.at_owners(inverted.ravel())[0]] = True
        raise CaseError(
            "mesh.displacement: it turns cells of the refined mesh inside out near "
            f"{_first_place(vertices, chosen)}; let it fade more gently"
        )
    return displaced


def _off_axis(places: Points, extent: float, comm: MPI.Comm) -> Points:
    """The places, of which those within round-off of the axis lie on it."""
    radii, tolerance = places[:, 1], 1e-9 * extent
    if on_any(comm, (radii < -tolerance).any()):
        raise CaseError("mesh.axisymmetric: y is the radius; give a 2D mesh with no y below 0")
    radii[radii < tolerance] = 0
    return places


def _first_place(vertices: Vertices, chosen: Mask) -> str:
    """That of the first of some own vertices, by x, y and z, for a message. Collective."""
    own = min(vertices.own_points[chosen].tolist(), default=[np.inf])
    return describe(np.array([vertices.comm.allreduce(own, op=min)]))
