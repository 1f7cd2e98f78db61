"""Snapshots on disk, in files without names, so that even a killed run leaves none behind."""

import os
import pickle
import tempfile
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

from thermoflow.core.errors import ThermoflowError
from thermoflow.core.files import explain
from thermoflow.core.parallel import together


class DiskStack:
    """Snapshots of this rank, which every schedule reads and frees from the newest back."""

    def __init__(self, comm: MPI.Comm, directory: Path | None) -> None:
        self._comm = comm
        self._directory = directory or Path(tempfile.gettempdir())
        self._file: IO[bytes] | None = None
        self._offsets: dict[int, int] = {}

    def push(self, step: int, snapshot: Any) -> None:
        together(self._comm, lambda: self._write(step, snapshot))

    def read(self, step: int, free: bool) -> Any:
        assert self._file and step == next(reversed(self._offsets))
        self._file.seek(self._offsets[step])
        snapshot = pickle.load(self._file)
        if free:
            self._file.truncate(self._offsets.pop(step))
        return snapshot

    def _write(self, step: int, snapshot: Any) -> None:
        try:
            if self._file is None:
                self._directory.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
            self._offsets[step] = self._file.seek(0, os.SEEK_END)
            pickle.dump(snapshot, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise ThermoflowError(
                f"cannot store a snapshot in {self._directory}: {explain(error)}. You can also "
                "lower checkpointing.disk_snapshots, or change checkpointing.directory"
            ) from None
