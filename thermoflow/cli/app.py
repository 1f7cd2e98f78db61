"""The commands and their flags. What is slow to import is imported where it is needed."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated, NoReturn

import typer
from typer import Argument, Option

from thermoflow import __version__
from thermoflow.cli import program
from thermoflow.core.errors import InputError
from thermoflow.runs.process import launch
from thermoflow.runs.process.stopping import StopRequest

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Case = Annotated[Path, Argument(help="The case file.", metavar="CASE", show_default=False)]
Out = Annotated[
    Path | None,
    Option(
        metavar="DIR", help="The folder for the run's results. By default it is runs/<case name>."
    ),
]
Overrides = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Set a key of the case for this run, as in mesh.cells=16, or remove one, as in "
        "cycle.beats-. It may be given several times.",
    ),
]
Resume = Annotated[
    bool,
    Option(
        "--resume",
        help="Continue from the checkpoint in the run's folder, or start anew if it has none.",
    ),
]
Overwrite = Annotated[
    bool,
    Option("--overwrite", help="Replace the files that an earlier call wrote to the same place."),
]
Control = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="Take the first controls from the run in this folder, which may have had another"
        " mesh or step.",
    ),
]
TimeLimit = Annotated[
    str | None,
    Option(
        metavar="TIME",
        help="Stop with a checkpoint after this time on the clock, such as 90s, 30m, 4h or "
        "04:00:00.",
    ),
]
Nodes = Annotated[
    int | None,
    Option(
        min=1,
        metavar="N",
        help="The number of the cluster's nodes over which the ranks are spread.",
    ),
]
Partition = Annotated[
    str | None, Option(metavar="NAME", help="The SLURM partition in which the job runs.")
]
Account = Annotated[
    str | None, Option(metavar="NAME", help="The SLURM account that is charged for the job.")
]
Launcher = Annotated[
    str | None,
    Option(
        metavar="COMMAND",
        help="The command that starts the ranks, such as mpiexec. By default it is chosen to "
        "suit the MPI library.",
    ),
]
Sbatch = Annotated[
    list[str] | None,
    Argument(
        help="Any other options go to sbatch, such as --qos=high or --ntasks-per-node=64.",
        metavar="SBATCH_OPTION",
        show_default=False,
    ),
]
DryRun = Annotated[bool, Option("--dry-run", help="Print the job script without submitting it.")]
_PASSING_ON = {"ignore_unknown_options": True}


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, Option("--version", help="Print the version.")] = False) -> None:
    """Optimal control of unsteady flow and transport.

    Exit status: 0 done, 1 failed, 2 bad input, 75 stopped with a checkpoint saved.
    """
    if version:
        print(f"thermoflow {__version__}")
        raise typer.Exit


@app.command()
def init(
    name: Annotated[
        str | None,
        Argument(
            help="The bundled case to copy. Without a name, all are listed.", metavar="[NAME]"
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """List the bundled cases, or copy one here, with any that it takes its data from."""
    from thermoflow.starters.bundled import copy_case, list_cases

    print(launch.once(lambda: copy_case(name, overwrite) if name else list_cases()))


@app.command()
def check(
    case: Case,
    overrides: Overrides = None,
    out: Annotated[Path | None, Option(hidden=True)] = None,
    resume: Annotated[bool, Option("--resume", hidden=True)] = False,
    overwrite: Annotated[bool, Option("--overwrite", hidden=True)] = False,
) -> None:
    """Validate a case, and print its boundaries, size, memory and checkpoint schedule."""
    # The flags of a run are accepted, so that any run's command line can be checked as it stands.
    from thermoflow.runs.commands import check_case

    check_case(case, overrides or [])


@app.command()
def mesh(
    case: Case,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The file in which the mesh is saved. By default it is <case name>.h5.",
        ),
    ] = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
) -> None:
    """Save a case's mesh in a file that all ranks of a job read at once."""
    from thermoflow.runs.commands import mesh_case

    mesh_case(case, overrides or [], out or Path(f"{case.stem}.h5"), overwrite)


@app.command()
def simulate(
    case: Case,
    out: Out = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    control: Control = None,
    time_limit: TimeLimit = None,
) -> None:
    """Run forward once, at the initial control or at another run's."""
    _run("simulate", case, overrides, out, resume, overwrite, control, time_limit)


@app.command()
def optimize(
    case: Case,
    out: Out = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    control: Control = None,
    time_limit: TimeLimit = None,
) -> None:
    """Find the control that minimises the objective."""
    _run("optimize", case, overrides, out, resume, overwrite, control, time_limit)


@app.command()
def verify(
    case: Case,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the test's results. By default it is runs/<case name>-verify.",
        ),
    ] = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    control: Control = None,
    time_limit: TimeLimit = None,
    direction: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=EXPRESSION",
            help="Test along this change of the named control, as in heat=x*y. By default all "
            "controls are changed at once, by a sum of waves.",
        ),
    ] = None,
) -> None:
    """Test the gradient and the Hessian against differences of the objective."""
    _run("verify", case, overrides, out, resume, overwrite, control, time_limit, direction)


@app.command()
def refine(
    case: Case,
    control: Annotated[
        Path | None,
        Option(metavar="DIR", help="Run every level with the controls of the run in this folder."),
    ] = None,
    ratio: Annotated[
        float,
        Option(
            metavar="R", help="The factor by which the cells shrink from one level to the next."
        ),
    ] = 2.0,
    levels: Annotated[
        int,
        Option(
            min=3,
            max=9,
            metavar="N",
            help="The number of meshes that are run. The finest three are judged.",
        ),
    ] = 3,
    tolerance: Annotated[
        float,
        Option(
            metavar="SHARE",
            help="The estimated relative error within which a figure counts as settled.",
        ),
    ] = 0.01,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the study's results. By default it is runs/<case name>-refine.",
        ),
    ] = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    time_limit: TimeLimit = None,
) -> None:
    """Simulate on ever finer meshes and steps, and tell how far each figure has settled."""
    stop = StopRequest(time_limit)
    from thermoflow.runs.request import Request
    from thermoflow.runs.studies.refine import refine_case

    request = Request("refine", case, overrides or [], out, resume, overwrite, control)
    raise typer.Exit(refine_case(request, ratio, levels, tolerance, stop))


@app.command()
def track(
    frames: Annotated[
        list[Path],
        Argument(help="The image files of the film, or a folder of them.", metavar="FRAME..."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the run's results.")] = Path(
        "runs/track"
    ),
    mask: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="An image that is white where the frames are to be ignored: one for all frames, "
            "or one for each.",
        ),
    ] = None,
    pixel_size: Annotated[
        float, Option(metavar="LENGTH", help="The length of a pixel's side, in your own unit.")
    ] = 1.0,
    interval: Annotated[
        float, Option(metavar="TIME", help="The time from one frame to the next, in your own unit.")
    ] = 1.0,
    between: Annotated[
        int,
        Option(
            min=0,
            max=100,
            metavar="N",
            help="The number of frames to make between each two given ones.",
        ),
    ] = 1,
    forecast: Annotated[
        int,
        Option(
            min=0,
            max=1000,
            metavar="N",
            help="The number of frames to predict after the last given one.",
        ),
    ] = 1,
    channel: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The colour to read: red, green or blue, or the number of a TIFF stack's "
            "channel, from 1.",
        ),
    ] = None,
    paired: Annotated[
        bool | None,
        Option(help="Whether the files are double frames, as in PIV. By default their names tell."),
    ] = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    time_limit: TimeLimit = None,
) -> None:
    """Recover the flow that carries each frame onto the next. It needs no case file."""
    stop = StopRequest(time_limit)
    from thermoflow.runs.commands import run_case
    from thermoflow.runs.request import Request
    from thermoflow.starters.tracking import Shoot, tracking_case

    request = Request("optimize", out / "case.toml", overrides or [], out, resume, overwrite)
    shoot = Shoot(frames, mask, pixel_size, interval, between, forecast, channel, paired)
    raise typer.Exit(run_case(request, stop, lambda: tracking_case(shoot, request)))


@app.command()
def report(
    folder: Annotated[Path, Argument(help="The folder of a run or a study.", metavar="DIR")],
) -> None:
    """Draw report.html from a folder's files. Of a run that is still going, or that was killed, it
    shows the progress so far.
    """
    from thermoflow.runs.commands import redraw_report

    redraw_report(folder)


@app.command()
def status(
    folder: Annotated[Path, Argument(help="The folder of a run or a study.", metavar="DIR")],
) -> None:
    """Say whether a run is queued, running, stopped, killed or finished, how far it has come, and
    what to do next. It only reads the folder, so it may be called at any time, from any node.
    """
    from thermoflow.runs.commands import print_status

    print_status(folder)


@app.command(context_settings=_PASSING_ON)
def submit(
    context: typer.Context,
    case: Case,
    ranks: Annotated[
        int, Option(min=1, metavar="N", help="The number of MPI ranks that the job runs on.")
    ],
    time: Annotated[
        str,
        Option(
            metavar="T",
            help="The time limit of one attempt of the job, such as 4h or 04:00:00. A plain "
            "number is in minutes.",
        ),
    ],
    nodes: Nodes = None,
    partition: Partition = None,
    account: Account = None,
    launcher: Launcher = None,
    dry_run: DryRun = False,
    out: Out = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    control: Control = None,
    sbatch: Sbatch = None,
) -> None:
    """Optimise a case, or simulate one without controls, in a SLURM job that requeues itself."""
    from thermoflow.runs.cluster.job import Job
    from thermoflow.runs.cluster.submit import submit_case
    from thermoflow.runs.request import Request

    options = _sbatch_options(context, case, sbatch)
    job = Job.of(ranks, time, launcher, options, nodes=nodes, partition=partition, account=account)
    request = Request("submit", case, overrides or [], out, resume, overwrite, control)
    submit_case(request, job, dry_run)


@app.command(context_settings=_PASSING_ON)
def sweep(
    context: typer.Context,
    case: Case,
    vary: Annotated[
        list[str],
        Option(
            metavar="KEY=[VALUE,...]",
            help="A key and the values to try for it, as in 'parameters.width=[1, 2]'. If it is "
            "given several times, all combinations are run.",
        ),
    ],
    rank: Annotated[
        str,
        Option(
            metavar="NAME",
            help="The term, total or quantity by which the designs are ranked, smallest first. "
            "--rank=-NAME puts the largest first.",
        ),
    ] = "objective",
    against: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A term, total or quantity against which the report plots the one in --rank. It "
            "may be given several times.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the study's results. By default it is runs/<case name>-sweep.",
        ),
    ] = None,
    overrides: Overrides = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    control: Control = None,
    time_limit: TimeLimit = None,
    array: Annotated[
        bool,
        Option(
            "--slurm",
            help="Submit the designs to SLURM as a job array, in place of running them here.",
        ),
    ] = False,
    ranks: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            help="With --slurm, the number of MPI ranks for each design. By default it is 1.",
        ),
    ] = None,
    time: Annotated[
        str | None,
        Option(
            metavar="T", help="With --slurm, the time limit of one attempt at a design, such as 4h."
        ),
    ] = None,
    nodes: Nodes = None,
    partition: Partition = None,
    account: Account = None,
    launcher: Launcher = None,
    dry_run: DryRun = False,
    sbatch: Sbatch = None,
) -> None:
    """Optimise a case for several values of some keys, and rank the designs in one report."""
    stop = None if array else StopRequest(time_limit)
    from thermoflow.runs.cluster.job import Job
    from thermoflow.runs.request import Request
    from thermoflow.runs.studies.sweep import submit_sweep, sweep_case

    options = _sbatch_options(context, case, sbatch)
    if array and (time_limit or not time):
        raise InputError("--slurm: give --time, the limit of one attempt, and no --time-limit")
    if not array and any((ranks, time, nodes, partition, account, launcher, dry_run, options)):
        raise InputError("those flags describe a job; add --slurm, or for ranks here use mpiexec")
    request = Request("sweep", case, overrides or [], out, resume, overwrite, control)
    if stop:
        raise typer.Exit(sweep_case(request, vary, rank, against or [], stop))
    job = Job.of(
        ranks or 1, str(time), launcher, options, nodes=nodes, partition=partition, account=account
    )
    submit_sweep(request, vary, rank, against or [], job, dry_run)


@app.command()
def doctor() -> None:
    """Check MPI, PETSc, Firedrake's version, parallel HDF5, the kernel cache and the mesher."""
    from thermoflow.runs.process.console import Console
    from thermoflow.runs.process.stack import start_stack

    launch.require_one_job()
    console = Console()
    start_stack(console.warn)
    from thermoflow.cli import doctor

    raise typer.Exit(0 if doctor.doctor(console) else 1)


@app.command()
def schema() -> None:
    """Print the JSON Schema of case files, for editors."""
    from thermoflow.case.json_schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def _sbatch_options(
    context: typer.Context, case: Path, words: list[str] | None
) -> dict[str, str | None]:
    """The options of sbatch among the words that are none of the command's own."""
    from thermoflow.runs.cluster.options import read_options

    flags = [flag for known in context.command.params for flag in known.opts if flag[0] == "-"]
    if str(case).startswith("-") and not case.exists():
        read_options([str(case)], flags)
        raise InputError(f"{case}: name the case before the options of sbatch")
    return read_options(words or [], flags)


def _run(
    command: str,
    case: Path,
    overrides: list[str] | None,
    out: Path | None,
    resume: bool,
    overwrite: bool,
    control: Path | None,
    time_limit: str | None,
    directions: list[str] | None = None,
) -> NoReturn:
    stop = StopRequest(time_limit)  # First of all, so that an early signal is not fatal.
    from thermoflow.runs.commands import run_case
    from thermoflow.runs.request import Request

    request = Request(command, case, overrides or [], out, resume, overwrite, control)
    raise typer.Exit(run_case(replace(request, directions=directions or []), stop))


def main() -> None:
    """The `thermoflow` program."""
    program.run(app)


def invoke(arguments: list[str]) -> int:
    """Carry out a command line in this process, and return its exit status."""
    return program.exit_status(app, arguments)
