"""`thermoflow sweep`: a run for each design, here or as a SLURM array, and their ranking."""

import gc
from dataclasses import dataclass, replace
from pathlib import Path

from thermoflow.case.designs import Design, designs, overrides
from thermoflow.case.loader import CaseFile
from thermoflow.case.schema import Case
from thermoflow.cli import launch, slurm, submit
from thermoflow.cli.console import Console
from thermoflow.cli.request import Request
from thermoflow.cli.stack import start_stack
from thermoflow.cli.stopping import Interrupted, StopRequest
from thermoflow.errors import CaseError, InputError, ThermoflowError, suggest
from thermoflow.output.folder import RunFolder
from thermoflow.output.study import MANIFEST, Study, design_folder

MOST_PLOTS = 6


@dataclass(frozen=True)
class Sweep:
    request: Request
    study: Study
    runs: list[tuple[Request, CaseFile]]

    @classmethod
    def of(cls, request: Request, variations: list[str], rank: str, against: list[str]) -> "Sweep":
        """It checks every design, and changes nothing on disk."""
        path, listed = request.folder.path, designs(variations)
        _check_folder(request, listed)
        runs = [_run_of(request, n, each) for n, each in enumerate(listed, 1)]
        case = runs[0][1].case
        for flag, name in (("--rank", rank), *(("--against", each) for each in against)):
            if name.lstrip("-") not in (known := [*_measures(case), *case.quantities]):
                raise InputError(f"{flag} {name}: the case has no such; {suggest(name, known)}")
        others = [n for n in _measures(case) if n not in ("objective", rank.lstrip("-"))]
        title = case.title or path.resolve().name
        return cls(request, Study(title, listed, rank, against or others[:MOST_PLOTS]), runs)

    def carry_out(self, stop: StopRequest) -> int:
        """One design after another, each on all ranks. One that fails does not stop the rest."""
        console, status = Console(), 0
        start_stack(console.warn)
        launch.once(self._begin)
        for number, (request, source) in enumerate(self.runs, 1):
            values = ", ".join(overrides(self.study.designs[number - 1]))
            console.say(f"Design {number} of {len(self.runs)}: {values}")
            try:
                if _run(request, source, stop) == Interrupted.exit_status:
                    status = Interrupted.exit_status
                    break
            except ThermoflowError as error:
                console.say(f"error: design {number}: {error}", error=True)
                status = 1
            gc.collect()
        console.say(launch.once(lambda: report(self.request.folder.path)))
        failed = launch.once(lambda: self.study.ranking(self.request.folder.path))
        return status or int(any(each.status == "failed" for each in failed))

    def submit(self, job: slurm.Job, dry_run: bool) -> None:
        folder, (first, _) = self.request.folder, self.runs[0]
        options = ["--control", str(first.control.resolve())] if first.control else []
        script = slurm.array_script(
            job, first.case.stem, folder, len(self.runs), [first.command, *options]
        )
        if not dry_run:
            submit.require_free(folder)
        for request, source in self.runs:
            submit.check_resumable(request, source)
        submit.check_in_full(first)
        if dry_run:
            print(script, end="")
            return
        folder.lock(self.request.resume, self.request.overwrite)
        for request, source in self.runs:
            request.folder.path.mkdir(exist_ok=True)
            submit.keep_copy(request.folder, source)
        number = submit.hold(folder, script)
        self._begin(locked=True)
        folder.unlock()
        slurm.release(number)
        print(
            f"Submitted job array {number}. Each of its {len(self.runs)} tasks renews the report:"
        )
        print(folder.report.resolve())

    def _begin(self, locked: bool = False) -> None:
        """The lock lasts as long as this sweep does."""
        request, path = self.request, self.request.folder.path
        if not locked:
            request.folder.lock(request.resume, request.overwrite)
        for old in path.glob("design-[0-9][0-9][0-9]") if request.overwrite else ():
            RunFolder(old).clear(everything=True)
        self.study.write(path, self.study.ranking(path))


def report(path: Path) -> str:
    from thermoflow.output.study_report import write_study_report  # Matplotlib is slow to load.

    best, *_ = write_study_report(path)
    name = Study.read(path).rank.lstrip("-")
    lines = [f"Report: {RunFolder(path).report.resolve()}"]
    if name in best.measures:
        values = ", ".join(overrides(best.design))
        lines.insert(0, f"Best: {best.folder} ({values}), with {name} {best.measures[name]:.6g}")
    return "\n".join(lines)


def _measures(case: Case) -> list[str]:
    terms = [*case.objective, *case.penalties()]
    listed = ["objective", *terms * (len(terms) > 1), *case.constraints, *case.totals]
    return list(dict.fromkeys(listed))


def _check_folder(request: Request, listed: list[Design]) -> None:
    path = request.folder.path
    if request.folder.summary.exists():
        raise InputError(f"{path} holds a single run; choose another --out")
    if (path / MANIFEST).exists() and not (request.resume or request.overwrite):
        raise InputError(
            f"{path} already holds a sweep; add --resume to continue it or --overwrite to replace "
            "it, or choose another --out"
        )
    request.folder.check(request.resume, request.overwrite)
    if request.resume and (path / MANIFEST).exists():
        before = Study.read(path).designs
        if before != listed[: len(before)]:
            raise InputError(
                f"--vary: the designs differ from those in {path / MANIFEST}; a resumed sweep can "
                "only add values at the end of the first key's list"
            )
    if (
        request.overwrite
        and request.control
        and path.resolve() in request.control.resolve().parents
    ):
        raise InputError("--control: --overwrite would remove it before it is read; change --out")


def _run_of(request: Request, number: int, design: Design) -> tuple[Request, CaseFile]:
    changes = [*request.overrides, *overrides(design)]
    own = replace(request, overrides=changes, out=design_folder(request.folder.path, number).path)
    try:
        source = own.load()
    except CaseError as error:
        raise error.within(f"with {', '.join(overrides(design))}") from None
    return replace(own, command=submit.command_for(source)), source


def _run(request: Request, source: CaseFile, stop: StopRequest) -> int:
    from thermoflow.cli import optimize, simulate
    from thermoflow.cli.run import Run

    stop.begin_run()
    with stop.excusing_errors():
        run = Run(request, source, Console(), stop)
    try:
        (optimize.optimize if request.command == "optimize" else simulate.simulate)(run)
    finally:
        launch.once(run.folder.unlock)
    return run.exit_status
