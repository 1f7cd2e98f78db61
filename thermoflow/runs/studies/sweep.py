"""`thermoflow sweep`: a run for each design, here or as a SLURM array, and their ranking."""

from dataclasses import dataclass, replace
from pathlib import Path

from thermoflow.case.designs import Design, designs, overrides
from thermoflow.case.loader import CaseFile
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import CaseError, InputError, naming, suggest
from thermoflow.runs.cluster import submit
from thermoflow.runs.cluster.job import Job
from thermoflow.runs.process import launch
from thermoflow.runs.process.stopping import StopRequest
from thermoflow.runs.request import Request
from thermoflow.runs.studies import series
from thermoflow.store.folder import RunFolder
from thermoflow.store.study import MANIFEST, Study, design_folder

MOST_PLOTS = 6


def sweep_case(
    request: Request, variations: list[str], rank: str, against: list[str], stop: StopRequest
) -> int:
    """Run every design here and rank them. Returns the exit status."""
    with naming(request.case):
        return launch.once(lambda: Sweep.of(request, variations, rank, against)).carry_out(stop)


def submit_sweep(
    request: Request,
    variations: list[str],
    rank: str,
    against: list[str],
    job: Job,
    dry_run: bool,
) -> None:
    """Submit the designs as a job array, or with `dry_run` print its script."""
    with naming(request.case):
        launch.once(lambda: Sweep.of(request, variations, rank, against).submit(job, dry_run))


@dataclass(frozen=True)
class Sweep:
    """A study whose designs have been checked, and are ready to run."""

    request: Request
    study: Study
    runs: series.Runs

    @classmethod
    def of(cls, request: Request, variations: list[str], rank: str, against: list[str]) -> "Sweep":
        """Check every design of a study. That changes nothing on disk."""
        path, listed = request.folder.path, designs(variations)
        _check_folder(request, listed)
        runs = [_run_of(request, n, design) for n, design in enumerate(listed, 1)]
        case = runs[0][1].case
        for flag, name in (("--rank", rank), *(("--against", measure) for measure in against)):
            if name.lstrip("-") not in (known := [*_measures(case), *case.series]):
                raise InputError(f"{flag} {name}: the case has no such; {suggest(name, known)}")
        others = [n for n in _measures(case) if n not in ("objective", rank.lstrip("-"))]
        title = case.title or path.resolve().name
        return cls(request, Study(title, listed, rank, against or others[:MOST_PLOTS]), runs)

    def carry_out(self, stop: StopRequest) -> int:
        designs = [", ".join(overrides(design)) for design in self.study.designs]
        with self.request.folder.unlocking():
            status = series.perform_all(
                self.request, self.runs, "design", designs, self._begin, stop
            )
            failed = launch.once(lambda: report(self.request.folder.path))
        return status or int(failed)

    def submit(self, job: Job, dry_run: bool) -> None:
        folder, count = self.request.folder, len(self.runs)
        if queued := submit.hand_in(self.request, self.runs, job, self._begin, dry_run):
            print(f"Submitted job array {queued}. Each of its {count} tasks renews the report:")
            print(folder.report.resolve())

    def _begin(self) -> None:
        path = self.request.folder.path
        for old in path.glob("design-[0-9][0-9][0-9]") if self.request.overwrite else ():
            RunFolder(old).clear(everything=True)
        self.study.write(path, self.study.ranking(path))


def report(path: Path) -> bool:
    """Write the report, name the best design, and tell whether any has failed."""
    from thermoflow.report.study_report import write_study_report  # Matplotlib is slow to load.

    best, *_ = ranking = write_study_report(path)
    if (name := Study.read(path).rank.lstrip("-")) in best.measures:
        values = ", ".join(overrides(best.design))
        print(f"Best: {best.folder} ({values}), with {name} {best.measures[name]:.6g}")
    print(f"Report: {RunFolder(path).report.resolve()}")
    return any(outcome.status == "failed" for outcome in ranking)


def _measures(case: ParsedCase) -> list[str]:
    priors = [f"{name}_prior" for name, control in case.controls.items() if control.deviation]
    terms = [*case.objective, *case.measurements, *case.penalties(), *priors]
    parts = terms if len(terms) > 1 else []  # A lone term is the objective.
    listed = ["objective", *parts, *case.constraints, *case.totals]
    return list(dict.fromkeys(listed))


def _check_folder(request: Request, listed: list[Design]) -> None:
    path = request.folder.path
    series.check_folder(request, MANIFEST)
    if request.resume and (path / MANIFEST).exists():
        before = Study.read(path).designs
        if before != listed[: len(before)]:
            raise InputError(
                f"--vary: the designs differ from those in {path / MANIFEST}; a resumed sweep can "
                "only add values at the end of the first key's list"
            )


def _run_of(request: Request, number: int, design: Design) -> tuple[Request, CaseFile]:
    changes = [*request.overrides, *overrides(design)]
    own = replace(request, overrides=changes, out=design_folder(request.folder.path, number).path)
    try:
        source = own.load()
    except CaseError as error:
        raise error.within(f"with {', '.join(overrides(design))}") from None
    return replace(own, command=submit.command_for(source)), source
