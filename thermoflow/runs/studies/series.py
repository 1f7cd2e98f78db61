"""Several runs in one folder, as a sweep and a refinement study make them."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from thermoflow.case.loader import CaseFile
from thermoflow.core.errors import ERROR, InputError, ThermoflowError
from thermoflow.runs.process import launch
from thermoflow.runs.process.console import Console
from thermoflow.runs.process.stack import start_stack
from thermoflow.runs.process.stopping import Interrupted, StopRequest
from thermoflow.runs.request import Request
from thermoflow.store import refinement, study

Runs = Sequence[tuple[Request, CaseFile]]
_CONTENTS = {study.MANIFEST: "a sweep", refinement.MANIFEST: "a refinement study"}


def check_folder(request: Request, manifest: str) -> None:
    """Refuse a folder that holds something else than the series with this manifest."""
    path = request.folder.path
    if request.folder.summary.exists():
        raise InputError(f"{path} holds a single run; choose another --out")
    for other, contents in _CONTENTS.items():
        if other != manifest and (path / other).exists():
            raise InputError(f"{path} holds {contents}; choose another --out")
    if (path / manifest).exists() and not (request.resume or request.overwrite):
        raise InputError(
            f"{path} already holds {_CONTENTS[manifest]}; add --resume to continue it or "
            "--overwrite to replace it, or choose another --out"
        )
    request.folder.check(request.resume, request.overwrite)
    if request.overwrite and request.control and _lies_within(request.control, path):
        raise InputError("--control: --overwrite would remove it before it is read; change --out")


def perform_all(
    whole: Request,
    runs: Runs,
    noun: str,
    descriptions: Sequence[str],
    begin: Callable[[], object],
    stop: StopRequest,
) -> int:
    """One run after another, each on all ranks. Returns the exit status.

    `begin` prepares the folder once it is ours. A run that fails does not stop the rest.
    """
    console = Console()
    start_stack(console.warn)
    with whole.folder.unlocking():
        launch.once(lambda: whole.folder.lock(whole.resume, whole.overwrite))
        launch.once(begin)
        return _perform_each(runs, noun, descriptions, stop, console)


def _perform_each(
    runs: Runs, noun: str, descriptions: Sequence[str], stop: StopRequest, console: Console
) -> int:
    from thermoflow.runs.perform import perform

    status = 0
    for number, (request, source) in enumerate(runs, 1):
        console.say(f"{noun.capitalize()} {number} of {len(runs)}: {descriptions[number - 1]}")
        try:
            stop.begin_run()
            if perform(request, source, stop) == Interrupted.exit_status:
                return Interrupted.exit_status
        except ThermoflowError as error:
            console.say(f"{ERROR}{noun} {number}: {error}", error=True)
            launch.once(partial(request.folder.log_refusal, error))
            status = 1
    return status


def _lies_within(path: Path, folder: Path) -> bool:
    return folder.resolve() in path.resolve().parents
