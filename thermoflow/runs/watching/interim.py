"""The report of a run that has no summary, because it is still going or was killed."""

import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from thermoflow.core.errors import InputError
from thermoflow.report.report import write_report
from thermoflow.runs.watching.standing import Standing
from thermoflow.runs.watching.status import standing_of
from thermoflow.store.folder import RunFolder, replacing
from thermoflow.store.summary import write_json

# NFS refuses the rest of a file that another node replaces while it is being read.
COPY_ATTEMPTS = 3


def write_any_report(folder: RunFolder) -> None:
    """The report of a run as it stands, whether or not it has ended."""
    if not folder.summary.exists() and (found := standing_of(folder)).attempt:
        _write_interim(folder, found)
        # A run that has ended meanwhile may have had its own report replaced by ours.
        if not folder.summary.exists():
            return
    elif not folder.summary.exists():
        raise InputError(
            f"{folder.path}: there is no summary.json, nor any progress to draw; see "
            f"`thermoflow status {folder.path}`"
        )
    write_report(folder)


def _write_interim(folder: RunFolder, found: Standing) -> None:
    """It is drawn from copies, so the run is free to replace or remove its files."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = RunFolder(Path(scratch))
        _copy(folder.results_so_far, copy.results)
        _copy(folder.case, copy.case)
        title = found.entries["title"] or folder.path.resolve().name
        changes = {"title": title, "status": found.state, "message": _message(found)}
        write_json(copy.summary, found.entries | changes)
        write_report(copy)
        with replacing(folder.report) as partial:
            shutil.copyfile(copy.report, partial)


def _copy(source: Path, target: Path) -> None:
    for _ in range(COPY_ATTEMPTS):
        with suppress(OSError):
            shutil.copyfile(source, target)
            return
    target.unlink(missing_ok=True)


def _message(found: Standing) -> str:
    moment = time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(found.attempt["time"]))
    place = f", at {found.attempt['activity']}" if found.attempt["activity"] else ""
    return (
        f"The run is not complete. This is how it stood on {moment}{place}. "
        "Pictures of the fields come when it ends."
    )
