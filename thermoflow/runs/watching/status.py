"""`thermoflow status`: how a run or a study stands, in a few lines."""

import shlex
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from thermoflow.core.errors import InputError
from thermoflow.runs.watching.standing import Lookout, Standing
from thermoflow.store import refinement, study
from thermoflow.store.folder import RunFolder
from thermoflow.store.manifest import newest_record, saved_folders
from thermoflow.store.summary import as_text, own_objective

Row = tuple[str, str]
MOST_CONTROLS = 8

_RESUME = "give the same command again with --resume"
_NEXT = {
    "submitted": "SLURM does not answer here; ask `squeue` on the cluster about its job",
    "queued": "wait; SLURM has yet to start the job",
    "starting": "wait; the job is setting the run up, and its output is in slurm-*.out",
    "running": "wait, or draw what it has so far with `thermoflow report {folder}`",
    "silent": f"it was probably killed; once you are sure that it has ended, {_RESUME}",
    "killed": f"look for the cause in the job's output, and {_RESUME}",
    "stopped": _RESUME,
    "failed": "mend the cause, and run it again",
    "finished": "open {report}",
    "unknown": f"it has no summary and tells no progress; if it has ended, {_RESUME}",
    "unfinished": f"no run is going, unless one is being set up; if the study has ended, {_RESUME}",
}
# A study has the first of these states that any of its runs has.
_PRECEDENCE = ("running", "starting", "queued", "submitted", "silent", "killed", "stopped")
_NOT_BEGUN = "not begun"


def status_text(path: Path) -> str:
    """What `thermoflow status` prints of a folder."""
    if (path / study.MANIFEST).exists():
        count = len(study.Study.read(path).designs)
        return _of_study(path, [study.design_folder(path, n + 1) for n in range(count)])
    if (path / refinement.MANIFEST).exists():
        count = refinement.Refinement.read(path).count
        return _of_study(path, [refinement.level_folder(path, n + 1) for n in range(count)])
    folder = RunFolder(path)
    found = standing_of(folder)
    rows = [*_progress(found), *_figures(found), *_checkpoint(folder), *_warnings(found)]
    return _table(f"{path}: {found.state}{_place(found)}", [*rows, _next(folder, found.state)])


def standing_of(folder: RunFolder) -> Standing:
    """That of a folder which must be a run's."""
    if not folder.path.is_dir():
        raise InputError(f"{folder.path}: there is no such folder; name the folder of a run")
    if found := Lookout().standing(folder):
        return found
    raise InputError(
        f"{folder.path}: there is no summary.json, nor any other sign of a run; name the folder "
        "of a run, or if one is just being set up there, try again later"
    )


def duration(seconds: float) -> str:
    """As in "40 s", "12 min" or "3.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _of_study(path: Path, folders: list[RunFolder]) -> str:
    lookout, rows = Lookout(), []
    standings = [lookout.standing(folder) or Standing(_NOT_BEGUN) for folder in folders]
    for folder, found in zip(folders, standings, strict=True):
        parts = [found.state + _place(found) * (found.state == "running")]
        parts += [text for label, text in _progress(found) if label == "progress"]
        if found.entries.get("objective") is not None and found.entries["terms"]:
            parts.append(f"objective {own_objective(found.entries)[0]:.6g}")
        parts += [text for label, text in _figures(found) if label == "time"]
        if count := len(found.entries.get("warnings", ())):
            parts.append(f"{count} warning(s)")
        rows.append((folder.path.name, "; ".join(parts)))
    counts = Counter(found.state for found in standings)
    if counts.keys() <= {"finished", "failed"}:
        state = "failed" if counts["failed"] else "finished"
    else:
        state = next((state for state in _PRECEDENCE if counts[state]), "unfinished")
    heading = f"{path}: {state} ({counts['finished']} of {len(folders)} runs have finished)"
    return _table(heading, [*rows, _next(RunFolder(path), state)])


def _place(found: Standing) -> str:
    entries, attempt = found.entries, found.attempt
    parts = [entries["command"]] if "command" in entries else []
    if attempt:
        parts.append(f"{entries['ranks']} rank(s) on {attempt['process']['host']}")
    is_new = found.state in ("queued", "starting") or not attempt
    if job := found.job if is_new else attempt["job"]:
        parts.append(f"job {job}")
    return f" ({', '.join(parts)})" if parts else ""


def _progress(found: Standing) -> Iterator[Row]:
    entries, attempt = found.entries, found.attempt
    if entries.get("message"):
        yield "message", entries["message"]
    parts = [f"{entries['iterations']} iteration(s) done"] if entries.get("iterations") else []
    if attempt.get("activity"):
        parts.append(f"{'now' if found.state == 'running' else 'last'} at {attempt['activity']}")
    if parts:
        yield "progress", ", ".join(parts)
    if attempt:
        yield "last heard", f"{duration(found.silence)} ago"


def _figures(found: Standing) -> Iterator[Row]:
    entries = found.entries
    if entries.get("objective") is not None and entries["terms"]:
        objective, first = own_objective(entries)
        start = f", from {first:.6g}" if entries["iterations"] and first is not None else ""
        is_partial = found.attempt and entries["command"] == "simulate"
        yield "objective", f"{objective:.6g}{' so far' if is_partial else start}"
    if constants := list(entries.get("controls", {}).items())[:MOST_CONTROLS]:
        rest = ", ..." if len(entries["controls"]) > MOST_CONTROLS else ""
        yield (
            "controls",
            ", ".join(f"{name} = {as_text(value)}" for name, value in constants) + rest,
        )
    norm, first = entries.get("gradient_norm"), entries.get("initial_gradient_norm")
    if norm is not None and first:
        yield "gradient", f"{norm:.3g}, which is {norm / first:.2g} of the first"
    if "seconds" in entries:
        spent, left = entries["seconds"]["total"], found.attempt.get("remaining")
        if found.state == "running":
            spent += found.silence
            left = None if left is None else max(0, left - found.silence)
        rest = "" if left is None else f", about {duration(left)} left"
        yield "time", f"{duration(spent)} spent{rest}"


def _checkpoint(folder: RunFolder) -> Iterator[Row]:
    with suppress(OSError, IndexError):  # There is none, or the run has just replaced it.
        age = max(0, time.time() - saved_folders(folder.checkpoint)[0].stat().st_mtime)
        step = (newest_record(folder.checkpoint) or {}).get("step", -1)
        yield "checkpoint", f"{duration(age)} old" + (f", of step {step}" if step >= 0 else "")
        return
    yield "checkpoint", "none"


def _warnings(found: Standing) -> Iterator[Row]:
    return (("warning", warning["message"]) for warning in found.entries.get("warnings", ()))


def _next(folder: RunFolder, state: str) -> Row:
    advice = _NEXT[state]
    if state == "finished" and not folder.report.exists():
        advice = "unless the run is still drawing its report, draw it: `thermoflow report {folder}`"
    return "next", advice.format(folder=shlex.quote(str(folder.path)), report=folder.report)


def _table(heading: str, rows: list[Row]) -> str:
    width = max(len(label) for label, _ in rows)
    return "\n".join([heading, *(f"  {label:<{width}}  {text}" for label, text in rows)])
