"""A case's shape as a structured grid, which a PETSc DMDA shares out among the ranks."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from thermoflow.case.checks.places import Places
from thermoflow.case.loader import CaseFile
from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.core.parallel import on_any
from thermoflow.geometry.arrays import Indices, Mask
from thermoflow.geometry.meshing.outline import Outline
from thermoflow.geometry.meshing.shapes import NOTHING_LEFT, side_names
from thermoflow.geometry.naming import Naming
from thermoflow.grids.mesh.box import Box
from thermoflow.language.names import DOMAIN
from thermoflow.linalg.indices import require_indices

On = Sequence[str] | None
_NO_CELL = "mesh.spacing: no cell has its centre in the shape; make it smaller"


class Grid:
    """A box of equal cells that covers a case's shape.

    A cell is *open* if it belongs to the shape. The *nodes* are the centres of open cells.

    Cells have an index along each axis, counted over the whole grid. Side 2 k of a cell is its
    lower one along axis k, and side 2 k + 1 its upper.
    """

    def __init__(self, source: CaseFile, comm: MPI.Comm) -> None:
        self.comm, self._outline = comm, Outline(source.case)
        self.bounds, self.counts = self._outline.bounds, self._outline.counts
        self.dimension = len(self.counts)
        self.spacing = np.ptp(self.bounds, axis=0) / self.counts
        self.periodic = np.isin(range(self.dimension), source.case.mesh.periodic_axes)
        self._dmda = self._distribute()
        first, shape = self._dmda.getCorners()
        self.first, self.box = np.array(first), Box(shape, ghosts=2 if source.case.law else 1)
        self._boxes = comm.allgather((self.first, self.box))

        self.open, masked = self._survey()
        """Whether each entry of the box is an open cell."""
        own = np.zeros_like(self.open)
        self.box.view(own)[...] = self.box.view(self.open)
        self.nodes = np.flatnonzero(own)
        self.cell_count: int = comm.allreduce(len(self.nodes))
        if not self.cell_count:
            raise CaseError(NOTHING_LEFT if source.case.mesh.mask else _NO_CELL)
        self.full = self.cell_count == self.counts.prod()
        self._name(source, masked)

    def centres(self, cells: NDArray) -> Array:
        return self.bounds[0] + (cells + 0.5) * self.spacing

    @cached_property
    def cells(self) -> Indices:
        """The indices of the cells of this rank's nodes."""
        return self.first + np.argwhere(self.box.view(self.open).T)[:, ::-1]

    def wrap(self, cells: NDArray) -> Indices:
        return np.where(self.periodic, cells % self.counts, cells)

    def is_open(self, cells: Indices) -> Mask:
        return np.logical_and(*self._in_shape_and_unmasked(cells))

    def locate(self, cells: Indices) -> tuple[Indices, Indices, Indices]:
        """Each cell's rank, its place in that rank's box, and the size of that box."""
        ends = map(np.cumsum, self._dmda.getOwnershipRanges())
        blocks = [
            np.searchsorted(axis_ends, cells[:, k], "right") for k, axis_ends in enumerate(ends)
        ]
        ranks = np.ravel_multi_index(blocks, self._dmda.getProcSizes(), order="F")
        offsets, sizes = np.zeros((2, len(cells)), dtype=np.int64)
        for rank in np.unique(ranks):
            (first, box), theirs = self._boxes[rank], ranks == rank
            offsets[theirs], sizes[theirs] = box.offsets(cells[theirs] - first), box.size
        return ranks, offsets, sizes

    def forest(self, size: int, leaves: Indices, ranks: Indices, entries: Indices) -> PETSc.SF:
        """A star forest in which each leaf stands for an entry of some rank. This has `size`."""
        largest = self.comm.allreduce(size, op=MPI.MAX)
        require_indices(largest, f"mesh: the {largest:.2g} values of a rank", "use more ranks")
        roots = np.column_stack([ranks, entries]).astype(PETSc.IntType)
        result = PETSc.SF().create(self.comm)
        result.setGraph(size, leaves.astype(PETSc.IntType), roots)
        result.setUp()
        return result

    def within(self, on: On) -> Mask:
        """Which nodes lie in some regions, or beside some boundaries."""
        if not on or DOMAIN in on:
            return np.ones(len(self.nodes), dtype=bool)
        if not self.places.is_boundary(on):
            return np.any([self._regions[name] for name in on], axis=0)
        return np.isin(self.nodes, self.box.offsets(self._faces[self._on(on)] - self.first))

    def faces(self, on: On) -> dict[int, Indices]:
        """For each side that some boundaries have on any rank, the places of its cells in the box.

        Without names, that is for all boundaries.
        """
        offsets, chosen = self.box.offsets(self._faces - self.first), self._on(on)
        found = {k: offsets[chosen & (self._sides == k)] for k in range(2 * self.dimension)}
        return {side: faces for side, faces in found.items() if on_any(self.comm, len(faces))}

    def size(self, on: On) -> float:
        """The length, area or volume."""
        return float(self.comm.allreduce(self._pieces(on)[1].sum()))

    def centre(self, on: On) -> Array:
        centres, sizes = self._pieces(on)
        return self.comm.allreduce(sizes @ centres) / self.size(on)

    def _pieces(self, on: On) -> tuple[Array, Array]:
        volume = self.spacing.prod()
        if self.places.is_boundary(on):
            chosen = self._on(on)
            return self._face_centres[chosen], volume / self.spacing[self._sides[chosen] // 2]
        centres = self.centres(self.cells[self.within(on)])
        return centres, np.full(len(centres), volume)

    def _on(self, on: On) -> Mask:
        chosen = [self._boundaries[name] for name in on or self._boundaries]
        return np.any([np.zeros(len(self._sides), dtype=bool), *chosen], axis=0)

    def _distribute(self) -> PETSc.DMDA:
        """PETSc only cuts the grid into boxes; our own halos reach past any number of ranks.

        Told of the ghosts, it would refuse a box that is thinner than they, and only on that rank.
        """
        with suppress(PETSc.Error):
            sizes = self.counts.tolist()
            boxes = PETSc.DMDA().create(sizes=sizes, dof=1, stencil_width=0, comm=self.comm)
            if all(widths.all() for widths in boxes.getOwnershipRanges()):
                return boxes
        raise CaseError(
            f"mesh: {' x '.join(map(str, self.counts))} cells cannot be shared among "
            f"{self.comm.size} rank(s); use more cells, or another number of ranks"
        )

    def _in_shape_and_unmasked(self, cells: Indices) -> tuple[Mask, Mask]:
        centres = self.centres(self.wrap(cells))
        return self._outline.holds(centres), ~self._outline.masks(centres)

    def _survey(self) -> tuple[Mask, Mask]:
        """The entries of the box that are open, and those that only the mask closes."""
        box, ghosts = self.box, self.box.ghosts
        is_open, masked = np.zeros((2, box.size), dtype=bool)
        lines = np.ix_(*map(np.arange, self.first - ghosts, self.first + box.shape + ghosts))
        inside = kept = np.ones(1, dtype=bool)
        if self._outline.is_box:  # Spares a large grid the coordinates of all its cells.
            for line, count, periodic in zip(lines, self.counts, self.periodic, strict=True):
                inside = inside & (periodic | (line >= 0) & (line < count))
        else:
            inside, kept = self._in_shape_and_unmasked(np.stack(np.broadcast_arrays(*lines), -1))
        box.view(is_open, margin=ghosts)[...] = inside & kept
        box.view(masked, margin=ghosts)[...] = inside & ~kept
        return is_open, masked

    def _name(self, source: CaseFile, masked: Mask) -> None:
        mesh, box = source.case.mesh, self.box
        normals = np.kron(np.eye(self.dimension, dtype=int), [[-1], [1]])
        beside = [box.view(self.open) & ~box.view(self.open, normal) for normal in normals.tolist()]
        found = np.argwhere(beside)
        self._sides, cells = found[:, 0], found[:, 1:]
        self._faces, outward = self.first + cells, normals[self._sides]
        self._face_centres = self.centres(self._faces + outward / 2)
        walled = masked[box.offsets(cells + outward)] | bool(mesh.parts)
        extent, anywhere = self._outline.naming.extent, partial(_anywhere, self.comm)
        naming = Naming(source.case.parameters, extent, anywhere)
        sides = side_names(self._sides, walled, self.dimension)
        self._boundaries = naming.boundaries(
            mesh.boundaries, sides, self._face_centres, 1.0 * outward
        )
        centres = self.centres(self.cells) if mesh.regions else np.zeros(0)
        self._regions = naming.regions(mesh.regions, centres)
        patches = {n: frozenset({k}) for k, n in enumerate([*self._boundaries, *self._regions])}
        boundaries = {name: patches[name] for name in self._boundaries}
        self.places = Places(self.dimension, boundaries, {n: patches[n] for n in self._regions})


def _anywhere(comm: MPI.Comm, mask: Mask) -> bool:
    return on_any(comm, mask.any())
