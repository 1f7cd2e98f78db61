"""Checkpoints that are whole or absent, and that any number of ranks can read.

Each is a folder named by the run's progress. It holds `manifest.json`, one `part-R.npz` for each
rank that wrote it, and `extra.npz`. The parts are consecutive stretches of some distributed vectors
in the order of `problem.ordering`; the extra arrays are small and belong to rank 0.
"""

import io
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.errors import InputError, ThermoflowError
from thermoflow.core.files import look_again
from thermoflow.core.parallel import from_root, on_root, require_shared, together
from thermoflow.store.manifest import (
    DamagedError,
    Record,
    encode_manifest,
    read_manifest,
    saved_folders,
)

KEPT = 2
BLOCK_BYTES = 2**24


class StoredOrder(Protocol):
    """An order for the values of a distributed vector that is the same on any number of ranks."""

    @property
    def size(self) -> int:
        """The number of values on all ranks."""

    @property
    def stretch(self) -> range:
        """The places in that order which this rank writes and reads."""

    def sort(self, vector: Array, /) -> Array:
        """This rank's stretch of the sorted vector. Collective."""

    def unsort(self, stretch: Array, /) -> Array:
        """The inverse of `sort`. Collective."""


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that has been checked against its checksums."""

    path: Path
    manifest: Record

    @property
    def record(self) -> Record:
        return self.manifest["record"]

    @property
    def format_version(self) -> int:
        return self.manifest["format_version"]

    def vectors(self, group: str, ordering: StoredOrder) -> list[Array]:
        stretch, layout = ordering.stretch, self.manifest["groups"][group]
        if sum(layout["lengths"]) != ordering.size:
            raise InputError(
                f"{self.path}: it belongs to another mesh; start again with --overwrite"
            )
        rows = np.zeros((layout["count"], len(stretch)))
        start = 0
        for rank, length in enumerate(layout["lengths"]):
            first, last = max(start, stretch.start), min(start + length, stretch.stop)
            if first < last:
                with np.load(self.path / f"part-{rank}.npz") as part:
                    stored = part[group][:, first - start : last - start]
                rows[:, first - stretch.start : last - stretch.start] = stored
            start += length
        return [ordering.unsort(row) for row in rows]

    def extra(self) -> dict[str, Array]:
        with np.load(self.path / "extra.npz") as arrays:
            return dict(arrays)


class Checkpoints:
    """The checkpoints in one folder. Every method is collective."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self._comm = folder, comm

    def save(
        self,
        progress: int,
        record: Record,
        groups: Mapping[str, tuple[StoredOrder, Sequence[Array]]],
        extra: Mapping[str, Array] | None = None,
    ) -> None:
        """Write beside the earlier checkpoints, check, rename, and only then remove the oldest."""
        comm = self._comm
        # No name is used twice. An NFS client may take one for the folder that last had it.
        partial = self._folder / f"partial-{comm.bcast(uuid.uuid4().hex)}"
        stretches = {
            group: np.array([ordering.sort(vector) for vector in vectors])
            for group, (ordering, vectors) in groups.items()
        }
        layout = {
            group: {"count": len(rows), "lengths": comm.allgather(rows.shape[1])}
            for group, rows in stretches.items()
        }

        def clear() -> None:
            for remains in self._folder.glob("partial*"):
                shutil.rmtree(remains, ignore_errors=True)

        def finish(checksums: dict[str, int]) -> None:
            checksums["extra.npz"] = _write(partial / "extra.npz", _pack(extra or {}))
            _write(partial / "manifest.json", encode_manifest(record, layout, checksums))
            _sync(partial)
            # Any that are further on than this one were damaged, or we would have resumed there.
            for stale in saved_folders(self._folder):
                if int(stale.name) >= progress:
                    shutil.rmtree(stale)
            partial.rename(self._folder / f"{progress:08d}")
            _sync(self._folder)
            for old in saved_folders(self._folder)[KEPT:]:
                shutil.rmtree(old, ignore_errors=True)  # NFS may hold on to a file for a while.

        try:
            on_root(comm, clear)
            on_root(comm, lambda: partial.mkdir(parents=True))
            require_shared(comm, partial)
            name = f"part-{comm.rank}.npz"
            checksum = together(comm, lambda: _write(partial / name, _pack(stretches)))
            checksums = dict(comm.allgather((name, checksum)))
            # Each part is read back by a rank far from its writer, as a rule on another node.
            other = f"part-{(comm.rank + comm.size // 2) % comm.size}.npz"
            together(comm, lambda: _check(partial / other, checksums[other]))
            on_root(comm, lambda: finish(checksums))
        except ThermoflowError as error:
            on_root(comm, clear)
            raise ThermoflowError(
                f"cannot save a checkpoint in {self._folder}: {error}. Earlier checkpoints are "
                "intact, and --resume goes on from them"
            ) from None

    def latest(self, warn: Callable[[Doubt], None]) -> Checkpoint | None:
        """The newest checkpoint that is whole."""
        saved = from_root(self._comm, lambda: saved_folders(self._folder))
        for path in saved:
            try:
                return self._verified(path)
            except DamagedError as error:
                damage = f"the checkpoint {path} is damaged ({error})"
                warn(Doubt("damaged_checkpoint", f"{damage}; falling back to the one before"))
        if saved:
            raise InputError(
                f"{self._folder}: no checkpoint is whole; start again with --overwrite"
            )
        return None

    def whole(self) -> list[Checkpoint]:
        """All checkpoints that can be read, newest first."""
        found = []
        for path in from_root(self._comm, lambda: saved_folders(self._folder)):
            with suppress(ThermoflowError):
                found.append(self._verified(path))
        return found

    def _verified(self, path: Path) -> Checkpoint:
        comm = self._comm
        manifest = from_root(comm, lambda: read_manifest(path))
        files = list(manifest["checksums"].items())

        def verify() -> None:
            for name, checksum in files[comm.rank :: comm.size]:
                _check(path / name, checksum)

        together(comm, verify)
        return Checkpoint(path, manifest)


def _check(path: Path, checksum: int) -> None:
    look_again(path)
    found = None
    with suppress(FileNotFoundError, IsADirectoryError), path.open("rb") as file:
        found = 0
        while block := file.read(BLOCK_BYTES):
            found = zlib.crc32(block, found)
    if found != checksum:
        raise DamagedError(f"{path.name} is missing, cut short or changed")


def _pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _write(path: Path, data: bytes) -> int:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    return zlib.crc32(data)


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems cannot sync a folder.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
