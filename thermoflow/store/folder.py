"""The run folder: who may write to it, and how files get there whole."""

import fcntl
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import IO

from thermoflow.case.loader import CaseFile
from thermoflow.case.portable import portable_text
from thermoflow.core.errors import ERROR, InputError, ThermoflowError
from thermoflow.core.files import explain, why_unwritable

CASE_HEADER = "# The case of this run, with the overrides applied.\n"


class RunFolder:
    """The paths in a run's folder, and its lock. Only rank 0 calls the methods."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary = path / "summary.json"
        self.results = path / "results.nc"
        self.pictures = path / "pictures.nc"
        self.film = path / "film.nc"
        self.shape_mesh = path / "shape.msh"
        self.shape_surface = path / "shape.stl"
        self.case = path / "case.toml"
        self.fields = path / "fields"
        self.checkpoint = path / "checkpoint"
        self.log = path / "run.log"
        self.report = path / "report.html"
        self.progress = path / "progress.json"
        self.results_so_far = path / "progress.nc"
        self.submitted = path / "submitted.toml"
        self.job = path / "job.sh"
        self.job_number = path / "job.id"
        self._products = (self.summary, self.results, self.pictures, self.film, self.report)
        self._lock: IO[str] | None = None
        self._has_warned = False

    def check(self, resume: bool | None, overwrite: bool) -> None:
        """Refuse what would lose somebody's results. This changes nothing on disk.

        `resume` is None for a caller who has no such choice.
        """
        if resume and overwrite:
            raise InputError("--resume and --overwrite contradict each other; give one")
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out {self.path}: that is a file; name a folder")
        if self._lock is None and (self.path / ".lock").exists():
            self._open_lock().close()
        if self.case.exists() and not self.case.read_bytes().startswith(CASE_HEADER.encode()):
            raise InputError(f"{self.case} is not the copy that a run keeps; choose another --out")
        held = [path for path in (*self._products, self.fields, self.checkpoint) if path.exists()]
        if held == [self.report] and self.progress.exists():
            held = []  # Somebody has only looked at a run, which then left nothing.
        if held and not (resume or overwrite):
            resuming = "" if resume is None else "--resume to continue them or "
            raise InputError(
                f"{self.path} already holds results; add {resuming}--overwrite to replace them, or "
                "choose another --out"
            )
        if resume and self._finished() and not any(self.checkpoint.glob("[0-9]*")):
            raise InputError(
                f"{self.path} holds results but no checkpoint to resume; use --overwrite to "
                "replace them, or choose another --out"
            )

    def lock(self, resume: bool | None, overwrite: bool) -> None:
        """Hold the folder until this process ends, however it ends, and check it once more."""
        self._lock = self._open_lock()
        self.check(resume, overwrite)

    def unlock(self) -> None:
        if self._lock:
            self._lock.close()

    @contextmanager
    def unlocking(self) -> Iterator[None]:
        """Free the folder however a block ends, for a process that may go on to other work."""
        try:
            yield
        finally:
            self.unlock()

    def clear(self, everything: bool) -> None:
        """Remove what a run writes at its end, or all that it writes. Other files stay."""
        interim = (self.progress, self.results_so_far)
        if everything:
            for folder in (self.checkpoint, self.fields):
                if folder.exists():
                    shutil.rmtree(folder)
            for path in (self.log, *interim):
                path.unlink(missing_ok=True)
        for path in interim:
            for file in self.path.glob(f".{path.name}*.partial"):
                file.unlink(missing_ok=True)
        for path in (*self.shape_files(), *self._products):
            for file in (path, *self.path.glob(f".{path.name}*.partial")):
                file.unlink(missing_ok=True)

    def shape_files(self) -> tuple[Path, ...]:
        """Those of its run's shape, if that has one. Otherwise such files are the user's own."""
        with suppress(OSError, ValueError):
            if "shape" in json.loads(self.summary.read_bytes()):
                return self.shape_mesh, self.shape_surface
        return ()

    def write_case(self, source: CaseFile) -> None:
        write_whole(self.case, CASE_HEADER + portable_text(source))

    def log_refusal(self, error: ThermoflowError) -> None:
        """Keep the reason why a run could not begin, and so has no summary."""
        if not self.summary.exists():
            with suppress(OSError):
                self.path.mkdir(exist_ok=True)
                with self.log.open("a", encoding="utf-8", errors="replace") as log:
                    log.writelines(f"{ERROR}{line}\n" for line in str(error).splitlines())

    def refusal(self) -> str:
        """The errors with which the log ends, if any."""
        lines = []
        with suppress(OSError):
            lines = self.log.read_text(encoding="utf-8", errors="replace").splitlines()
        last = [*takewhile(lambda line: line.startswith(ERROR), reversed(lines))]
        return "\n".join(dict.fromkeys(line.removeprefix(ERROR) for line in reversed(last)))

    def _finished(self) -> bool:
        """Whether there are results, and they are not merely the remains of a failure."""
        with suppress(OSError, ValueError, KeyError):
            if json.loads(self.summary.read_bytes())["status"] == "failed":
                return False
        return self.results.exists()

    def _open_lock(self) -> IO[str]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock = (self.path / ".lock").open("a")
        except OSError as error:
            raise InputError(
                f"--out {self.path}: {error.strerror}; choose another folder"
            ) from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.close()
            raise InputError(
                f"{self.path} is in use by another run; wait for it, or choose another --out"
            ) from None
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                cure = "take care that no other run uses it"
                print(
                    f"warning: {self.path} cannot be locked ({error.strerror}); {cure}",
                    file=sys.stderr,
                )
        return lock


def write_whole(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path to write to, which takes the place of `path` once it is complete."""
    # Jobs of one sweep write the same report, and a node may have cached an earlier file's name.
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        # netCDF raises either, and calls nearly every cause "Permission denied" or "HDF error".
        if isinstance(error, OSError) and path.suffix not in (".nc", ".h5"):
            raise ThermoflowError(f"cannot write {path}: {explain(error)}") from None
        raise ThermoflowError(f"cannot write {path}: {why_unwritable(partial)}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
