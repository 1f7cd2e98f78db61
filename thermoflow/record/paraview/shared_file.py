"""An HDF5 file that all ranks write at once.

Rank 0 has HDF5 lay the file out, with each dataset in one unbroken stretch of bytes. Every rank
then writes its own rows there with plain system calls. Unlike MPI-IO, this needs no locks, and a
rank that fails knows the cause and leaves no other waiting.
"""

import io
import os
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.files import look_again
from thermoflow.core.parallel import from_root, on_root, together
from thermoflow.record.paraview.failures import explaining

Shape = tuple[int, ...]
# Bytes, and the place in the file where they begin.
Piece = tuple[int, memoryview]


def write_shared(
    comm: MPI.Comm,
    path: Path,
    datasets: Mapping[str, NDArray],
    describe: Callable[[h5py.File], None] = lambda file: None,
    shape: Shape | None = None,
) -> None:
    """Write datasets in which each rank's rows follow those of the rank before. Collective.

    `describe` adds attributes and links. With a `shape`, every dataset is folded into that.
    The file gets its name only once it is whole.
    """
    counts = np.array(comm.allgather([len(rows) for rows in datasets.values()]))
    firsts, totals = counts[: comm.rank].sum(axis=0), counts.sum(axis=0)
    # A node may have cached what it saw under a name that was used before.
    partial = path.with_name(f".{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")

    def lay_out() -> list[int]:
        sketch, offsets = _Sketch(), []
        with h5py.File(sketch, "w") as file:
            for (name, rows), total in zip(datasets.items(), totals, strict=True):
                whole = shape or (total, *rows.shape[1:])
                offsets.append(_reserve(file, name, whole, rows.dtype))
            describe(file)
        with explaining(path):
            with partial.open("xb") as created:
                created.truncate(sketch.size)
            _write(partial, sketch.pieces)
        return offsets

    def write_rows() -> None:
        pieces = []
        for offset, first, rows in zip(offsets, firsts, datasets.values(), strict=True):
            own = np.ascontiguousarray(rows).reshape(-1).view(np.uint8)
            row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
            pieces.append((offset + int(first) * row_bytes, own.data))
        look_again(partial)
        with explaining(path):
            _write(partial, pieces)

    try:
        offsets = from_root(comm, lay_out)
        together(comm, write_rows)
        on_root(comm, lambda: partial.replace(path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _reserve(file: h5py.File, name: str, shape: Shape, dtype: np.dtype) -> int:
    """Make room for a dataset without filling it, and tell where that begins."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, shape, dtype, dcpl=creation).id.get_offset()


def _write(path: Path, pieces: list[Piece]) -> None:
    # If it could also read, an NFS client would write back whole pages, with other ranks' bytes.
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for offset, left in pieces:
            while left:
                written = os.pwrite(descriptor, left, offset)
                offset, left = offset + written, left[written:]
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _Sketch(io.RawIOBase):
    """A file that only notes what HDF5 writes where, so that HDF5 itself never meets a failure."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, buffer: Any) -> int:
        content = bytes(buffer)
        self.pieces.append((self._position, memoryview(content)))
        self._position += len(content)
        self.size = max(self.size, self._position)
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size
