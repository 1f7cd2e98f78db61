"""`thermoflow refine`: a case on ever finer meshes and steps, and how far its figures settle."""

from dataclasses import dataclass, replace
from pathlib import Path

from thermoflow.case.finer import finer
from thermoflow.case.loader import CaseFile
from thermoflow.core.errors import CaseError, InputError, naming
from thermoflow.runs.process import launch
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.stopping import StopRequest
from thermoflow.runs.request import Request
from thermoflow.runs.studies import series
from thermoflow.store.folder import RunFolder
from thermoflow.store.refinement import MANIFEST, Refinement, level_folder

# Below this ratio of cell sizes, differences between levels say little (Celik and others, 2008).
LEAST_RATIO = 1.3


def refine_case(
    request: Request, ratio: float, levels: int, tolerance: float, stop: StopRequest
) -> int:
    """Simulate every level and compare them. Returns the exit status."""
    with naming(request.case):
        return launch.once(lambda: Refine.of(request, ratio, levels, tolerance)).carry_out(stop)


@dataclass(frozen=True)
class Refine:
    """A refinement study whose levels have been checked, and are ready to run."""

    request: Request
    study: Refinement
    runs: series.Runs
    descriptions: list[str]

    @classmethod
    def of(cls, request: Request, ratio: float, count: int, tolerance: float) -> "Refine":
        """Check every level of a study. That changes nothing on disk."""
        if not LEAST_RATIO <= ratio <= 4:
            raise InputError(f"--ratio {ratio:g}: give a number from {LEAST_RATIO} to 4")
        if not 0 < tolerance < 1:
            raise InputError(f"--tolerance {tolerance:g}: give a share, such as 0.01 for 1 %")
        path = request.folder.path
        series.check_folder(request, MANIFEST)
        if request.resume and (path / MANIFEST).exists():
            before = Refinement.read(path)
            request, count = _resuming(request, ratio, before), max(count, before.count)

        runs = [_level(request, 1, [])]
        source, descriptions = runs[0][1], ["the case as it stands"]
        case = source.case
        if not (case.series or case.has_objective or case.constraints):
            raise CaseError("quantities: refine has no figure to follow; add [quantities.NAME]")
        for number in range(2, count + 1):
            changes = finer(source, ratio ** (number - 1))
            runs.append(_level(request, number, changes))
            descriptions.append(", ".join(changes))
        title, control = case.title or path.resolve().name, _control(request.control)
        return cls(request, Refinement(title, ratio, count, tolerance, control), runs, descriptions)

    def carry_out(self, stop: StopRequest) -> int:
        with self.request.folder.unlocking():
            status = series.perform_all(
                self.request, self.runs, "level", self.descriptions, self._begin, stop
            )
            launch.once(lambda: report(self.request.folder.path))
        return status

    def _begin(self) -> None:
        path = self.request.folder.path
        for old in path.glob("level-[0-9]") if self.request.overwrite else ():
            RunFolder(old).clear(everything=True)
        self.study.write(path)


def report(path: Path) -> None:
    """Write the report, and say what it says."""
    # Matplotlib is slow to load.
    from thermoflow.report.refinement_report import table, write_refinement_report

    found, folder, console = write_refinement_report(path), RunFolder(path), Console()
    console.log_to(folder.log)
    rows = table(found) if found.figures else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        console.say("  ".join(map(str.ljust, row, widths)).rstrip())
    for doubt in found.doubts:
        console.warn(doubt)
    console.say(found.message)
    console.say(f"Report: {folder.report.resolve()}")


def _resuming(request: Request, ratio: float, before: Refinement) -> Request:
    """The request with the control of the study that it resumes, which all levels must share."""
    if ratio != before.ratio:
        raise InputError(f"--ratio: the study being resumed has {before.ratio:g}; give that")
    if before.control and not request.control:
        request = replace(request, control=Path(before.control["folder"]))
    digests = [
        control and control["digest"] for control in (_control(request.control), before.control)
    ]
    if digests[0] != digests[1]:
        raise InputError(
            f"--control {request.control}: differs from the control of the study being resumed; "
            "give that, or start anew with --overwrite"
        )
    return request


def _control(folder: Path | None) -> dict[str, str] | None:
    """Where the controls come from, and a digest of their values."""
    if folder is None:
        return None
    from thermoflow.store.results import controls_digest  # netCDF is slow to load.

    return {"folder": str(folder.resolve()), "digest": controls_digest(RunFolder(folder).results)}


def _level(request: Request, number: int, changes: list[str]) -> tuple[Request, CaseFile]:
    folder = level_folder(request.folder.path, number).path
    own = replace(request, command="simulate", overrides=[*request.overrides, *changes], out=folder)
    try:
        source = own.load()
        own.check_checkpoint(source, "simulate")
    except CaseError as error:
        raise (error.within(f"with {', '.join(changes)}") if changes else error) from None
    return own, source
