"""A mesh as PETSc's DMPlex: made from arrays, saved, and loaded by all ranks at once."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from thermoflow.case.checks.places import Places
from thermoflow.core.files import explain, why_unwritable
from thermoflow.geometry import true_shape
from thermoflow.geometry.arrays import Indices, MeshArrays, Seam, number_patches
from thermoflow.geometry.soundness import quality, refuse_too_many
from thermoflow.geometry.true_shape import Displacement, TrueSurface
from thermoflow.linalg.petsc_options import global_option

# Version 2 has added the names of interfaces.
FORMAT_VERSION = 2
_NAME = "thermoflow"
# A displaced mesh is saved a second time, as it was before, under this name.
_UNDISPLACED = "undisplaced"
_DAMAGED = "it is damaged, or not from `thermoflow mesh`; save it again"
# PETSc's names for the labels of regions and of boundaries, which Firedrake reads.
CELL_SETS_LABEL = "Cell Sets"
FACE_SETS_LABEL = "Face Sets"


@dataclass(frozen=True)
class Facts:
    """What every rank knows of the whole mesh."""

    boundaries: dict[str, list[int]]
    regions: dict[str, list[int]]
    bounds: list[list[float]]
    cell_count: int
    worst_quality: float
    mean_quality: float
    notes: list[str]
    axisymmetric: bool
    seams: list[Seam] = field(default_factory=list)
    clustered: bool = False
    """Whether cells that follow one another make compact clusters."""
    interfaces: dict[str, list[str]] = field(default_factory=dict)

    @property
    def places(self) -> Places:
        boundaries = {name: frozenset(patches) for name, patches in self.boundaries.items()}
        regions = {name: frozenset(patches) for name, patches in self.regions.items()}
        return Places(len(self.bounds[0]), boundaries, regions, self.interfaces)


@dataclass(frozen=True)
class SourceMesh:
    """A mesh as its source gives it, before it is partitioned, with what `mesh.refine` needs."""

    plex: PETSc.DMPlex
    facts: Facts
    splits: int = 0
    """How often every edge is to be halved once the cells are spread over the ranks."""
    surface: TrueSurface | None = None
    """Only rank 0 has it."""
    displacement: Displacement | None = None
    """One that is still to be applied."""

    @property
    def final_cell_count(self) -> int:
        return self.facts.cell_count * 2 ** (self.plex.getDimension() * self.splits)


def before_displacement(arrays: MeshArrays) -> MeshArrays:
    if arrays.undisplaced is None:
        return arrays
    undisplaced = copy(arrays)
    undisplaced.points = arrays.undisplaced
    return undisplaced


def make_plex(arrays: MeshArrays | None, comm: MPI.Comm) -> tuple[PETSc.DMPlex, Facts]:
    """A mesh from arrays that only rank 0 has. All its cells stay there until it is distributed."""
    dimension = comm.bcast(arrays.points.shape[1] if arrays else None)
    corners = comm.bcast(arrays.true_cells.shape[1] if arrays else None)
    if arrays:
        points, numbers = arrays.joined()
        cells = numbers[arrays.true_cells]
    else:
        points = np.zeros((0, dimension))
        cells = np.zeros((0, corners), dtype=np.int64)
    plex = PETSc.DMPlex().createFromCellList(
        dimension, cells.astype(PETSc.IntType), np.asarray(points, dtype=float), comm=comm
    )
    plex.setName(_NAME)
    plex.createLabel(FACE_SETS_LABEL)
    plex.createLabel(CELL_SETS_LABEL)
    facts = comm.bcast(_label(plex, arrays, numbers) if arrays else None)
    return halved(plex, facts, comm.bcast(arrays.halvings if arrays else None))


def halved(plex: PETSc.DMPlex, facts: Facts, times: int) -> tuple[PETSc.DMPlex, Facts]:
    """The mesh with every edge halved so many times. Each piece keeps the names of its whole."""
    cell_count = facts.cell_count * 2 ** (plex.getDimension() * times)
    refuse_too_many(np.array([cell_count], dtype=float))
    for _ in range(times):
        plex.setRefinementUniform(True)
        plex = plex.refine()
        plex.setName(_NAME)
    return plex, replace(facts, cell_count=cell_count)


def save_plex(arrays: MeshArrays, path: Path) -> Facts:
    """Write a mesh to a file that all ranks can load at once. Only one rank calls this."""
    plex, facts = make_plex(arrays, MPI.COMM_SELF)
    path.touch()  # PETSc's own complaint about a bad path would be a page long.
    try:
        _write(plex, _NAME, path, "w")
        if arrays.displacement:
            _write(
                make_plex(before_displacement(arrays), MPI.COMM_SELF)[0], _UNDISPLACED, path, "a"
            )
    except PETSc.Error:
        raise OSError(None, f"cannot write it: {why_unwritable(path)}", str(path)) from None
    # h5py may crash on a file that cannot grow, so it works on a copy in memory.
    with h5py.File(image := io.BytesIO(path.read_bytes()), "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file[_NAME] = json.dumps(asdict(facts))
        if arrays.surface:
            true_shape.write_surface(file, arrays.surface)
        if arrays.displacement:
            true_shape.write_displacement(file, arrays.displacement)
    try:
        path.write_bytes(image.getbuffer())
    except OSError as error:
        raise OSError(None, f"cannot write it: {explain(error)}", str(path)) from None
    return facts


def _write(plex: PETSc.DMPlex, name: str, path: Path, mode: str) -> None:
    """Put a mesh into a file, and free it."""
    plex.setName(name)
    with _viewer(path, mode, MPI.COMM_SELF) as viewer:
        plex.topologyView(viewer)
        plex.labelsView(viewer)
        plex.coordinatesView(viewer)
    plex.destroy()


def read_facts(path: Path) -> Facts:
    """The facts of a saved mesh. Raises ValueError unless `save_plex` wrote the file."""
    try:
        with h5py.File(path, "r") as file:
            if _NAME not in file and "format_version" not in file.attrs:
                raise ValueError(
                    "it is an HDF5 file, but not from `thermoflow mesh`; give the .xdmf file that "
                    "describes it, or from Fluent, write a .msh or .cas in the legacy format"
                )
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise ValueError("it was written by a newer thermoflow; upgrade to read it")
            return Facts(**json.loads(file[_NAME][()]))
    except (OSError, KeyError, TypeError):
        raise ValueError(_DAMAGED) from None


def read_true_shape(
    path: Path, displacement: Displacement | None
) -> tuple[TrueSurface | None, Displacement | None]:
    """What is known of a saved mesh's shape. The case's own `displacement` serves for the file's.

    Raises ValueError if the file is damaged.
    """
    try:
        with h5py.File(path, "r") as file:
            displacement = displacement or true_shape.read_displacement(file)
            if _UNDISPLACED in file["topologies"] and not displacement:
                return None, None
            return true_shape.read_surface(file), displacement
    except (OSError, KeyError, TypeError, ValueError):
        raise ValueError(_DAMAGED) from None


def load_plex(path: Path, comm: MPI.Comm, undisplaced: bool = False) -> PETSc.DMPlex:
    """A saved mesh, of which each rank reads a stretch. It is yet to be partitioned."""
    plex = PETSc.DMPlex().create(comm)
    plex.setName(_UNDISPLACED if undisplaced else _NAME)
    with _viewer(path, "r", comm) as viewer:
        points = plex.topologyLoad(viewer)
        plex.labelsLoad(viewer, points)
        plex.coordinatesLoad(viewer, points)
    plex.setName(_NAME)
    return plex


@contextmanager
def _viewer(path: Path, mode: str, comm: MPI.Comm) -> Iterator[PETSc.Viewer]:
    # Version 3 is the first of PETSc's layouts that loads in parallel.
    with global_option("dm_plex_view_hdf5_storage_version", "3.0.0"):
        viewer = PETSc.ViewerHDF5().create(str(path), mode, comm)
        viewer.pushFormat(PETSc.Viewer.Format.HDF5_PETSC)
        try:
            yield viewer
        finally:
            viewer.destroy()


def _label(plex: PETSc.DMPlex, arrays: MeshArrays, numbers: Indices) -> Facts:
    """Mark the patches on the undistributed mesh, whose vertices have these numbers."""
    first_vertex, count = plex.getDepthStratum(0)[0], len(arrays.true_cells)
    patches, boundaries = number_patches(arrays.boundaries, first=1)
    facets = numbers[arrays.facets] + first_vertex
    for vertices, patch in zip(facets.tolist(), patches, strict=True):
        plex.setLabelValue(FACE_SETS_LABEL, plex.getFullJoin(vertices)[0], patch)
    regions: dict[str, frozenset[int]] = {}
    if arrays.regions:
        patches, regions = number_patches(arrays.regions, first=patches.max(initial=0) + 1)
        for cell, patch in enumerate(patches[:count]):
            plex.setLabelValue(CELL_SETS_LABEL, cell, patch)
    ratios = quality(arrays.points[arrays.cells])
    return Facts(
        {name: sorted(labels) for name, labels in boundaries.items()},
        {name: sorted(labels) for name, labels in regions.items()},
        np.array([arrays.points.min(axis=0), arrays.points.max(axis=0)]).tolist(),
        count,
        float(ratios.min()),
        float(ratios.mean()),
        arrays.notes,
        arrays.axisymmetric,
        arrays.seams,
        arrays.clustered,
        arrays.interfaces,
    )
