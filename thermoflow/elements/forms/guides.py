"""The directions in which the nodes of a `Sliding` are held, and in which they are free."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from thermoflow.core.arrays import Array
from thermoflow.core.parallel import on_all
from thermoflow.elements.forms.assembly import Workspace
from thermoflow.elements.forms.loops import Vector
from thermoflow.elements.forms.stage import Sliding
from thermoflow.elements.forms.variables import Variable

# Unit normals count as independent if their smallest singular value is above this.
INDEPENDENT = 1e-6
# A normal counts as one of the mesh's axes if its other components are below this.
ALIGNED = 1e-13


def held_directions(normals: Array) -> tuple[Array, NDArray[np.intp]]:
    """For normals over (node, normal, axis): orthonormal rows, and how many span the normals."""
    lengths = np.linalg.norm(normals, axis=2, keepdims=True)
    _, sizes, rows = np.linalg.svd(normals / np.where(lengths > 0, lengths, 1))
    return rows, (sizes > INDEPENDENT).sum(axis=1)


def tangential(vectors: Array, normals: Array) -> Array:
    """Vectors over (node, axis), less their parts along each node's normals."""
    rows, counts = held_directions(normals)
    is_free = np.arange(vectors.shape[1]) >= counts[:, None]
    return np.einsum("nki,nk,nkj,nj->ni", rows, is_free, rows, vectors)


class Guide:
    """Each node has a frame of orthonormal axes, of which those that span its normals are `held`.

    The frame is as near to the mesh's own axes as can be. Methods take arrays of the vector's
    values on this rank. Making one is collective.
    """

    def __init__(self, workspace: Workspace, sliding: Sliding, fixed: NDArray[np.bool_]) -> None:
        """`fixed` marks the vector's entries that are prescribed."""
        self.unknown, self.reaction = sliding.unknown, sliding.reaction
        self._workspace, self._dimension = workspace, sliding.unknown.space.value_size
        self.entries = sliding.nodes[:, None] * self._dimension + np.arange(self._dimension)
        """Over (node, axis): their places in the vector's array."""
        self.free = ~fixed[self.entries]
        self.normals, self._exists = sliding.normals, sliding.normals.any(axis=2, keepdims=True)
        rows, self._counts = held_directions(self._spanning())
        is_normal = np.arange(self._dimension) < self._counts[:, None]
        nearness = np.einsum("nk,nki->ni", is_normal, rows**2)
        self.held = (-nearness).argsort(axis=1).argsort(axis=1) < self._counts[:, None]
        """Over (node, axis of its frame)."""
        self._take(rows)
        turned = np.abs(self._frames - np.eye(self._dimension))[self.free.any(axis=1)]
        is_aligned = on_all(self.unknown.space.mesh().comm, (turned < ALIGNED).all())
        self.is_oblique = self.reaction is not None or not is_aligned
        """Unless it is, solvers need only take the held entries for fixed."""
        self.version = 0
        self._assembled: list[int] | None = None

    def update(self) -> None:
        """Catch up with the variables that the normals follow. Collective."""
        if not self.reaction or (versions := [v.version for v in self._inputs]) == self._assembled:
            return
        normals = [assembler.assemble()[self.entries] for assembler in self._assemblers]
        self.normals = np.stack(normals, axis=1) * self._exists
        self._take(held_directions(self._spanning())[0])
        self._assembled = versions
        self.version += 1

    def project(self, values: Array) -> None:
        """Take out, in place, the parts along the held axes."""
        values[self.entries] = np.einsum("nij,nj->ni", self.projections, values[self.entries])

    def turn(self, values: Array, back: bool = False) -> None:
        """Change, in place, to the components in the nodes' frames, or `back` from those."""
        frames = self._frames if back else self._frames.swapaxes(1, 2)
        values[self.entries] = np.einsum("nij,nj->ni", frames, values[self.entries])

    def turning_back(self, size: int, start: int) -> sparse.csr_array:
        """That change as a matrix, for arrays of some size in which the vector has a `start`."""
        return block_diagonal(self._frames, start + self.entries, np.ones(size))

    def _spanning(self) -> Array:
        """The normals, and the axes of any components that are prescribed while others are not."""
        alone = ~self.free & self.free.any(axis=1, keepdims=True)
        return np.concatenate([self.normals, alone[:, None, :] * np.eye(self._dimension)], axis=1)

    def _take(self, rows: Array) -> None:
        """Turn the held rows and the free ones, each among themselves, toward the mesh's axes."""
        self._frames = np.zeros_like(rows)
        """Over (node, axis of the mesh, axis of the frame)."""
        for pattern in np.unique(self.held, axis=0):
            nodes = np.flatnonzero((self.held == pattern).all(axis=1))
            bases = np.split(rows[nodes], [pattern.sum()], axis=1)
            for basis, axes in zip(bases, (pattern, ~pattern), strict=True):
                left, _, right = np.linalg.svd(basis[:, :, axes])
                places = np.ix_(nodes, np.arange(self._dimension), np.flatnonzero(axes))
                self._frames[places] = basis.swapaxes(1, 2) @ left @ right
        self.projections = (self._frames * ~self.held[:, None, :]) @ self._frames.swapaxes(1, 2)
        """For each node, the matrix that takes out the parts along the held axes."""

    @cached_property
    def _assemblers(self) -> list[Vector]:
        assert self.reaction
        return [self._workspace.vector(form) for form in self.reaction.normals]

    @cached_property
    def _inputs(self) -> list[Variable]:
        assert self.reaction
        return self._workspace.inputs(self.reaction.normals[0])


def block_diagonal(blocks: Array, entries: NDArray[np.intp], diagonal: Array) -> sparse.csr_array:
    """A diagonal matrix, but for a small full one at each row of `entries`. It stores zeros."""
    others = np.delete(np.arange(diagonal.size), entries.ravel())
    rows = np.append(others, np.broadcast_to(entries[:, :, None], blocks.shape))
    columns = np.append(others, np.broadcast_to(entries[:, None, :], blocks.shape))
    values = np.append(diagonal[others], blocks)
    return sparse.csr_array((values, (rows, columns)), shape=(diagonal.size,) * 2)
