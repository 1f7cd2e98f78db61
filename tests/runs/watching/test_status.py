"""`thermoflow status` and `thermoflow report` on runs that are going, stopped, killed or queued."""

import json
import os
import re
import shutil
import signal
import sys
import time

import pytest
from mpi4py import MPI
from support import CASES, QUIET, finish, results, start, summary, thermoflow

from thermoflow import load_case
from thermoflow.runs.commands import redraw_report
from thermoflow.runs.process import progress
from thermoflow.runs.process.console import Console
from thermoflow.runs.watching.status import status_text
from thermoflow.store.refinement import Refinement
from thermoflow.store.results import StoredResults
from thermoflow.store.study import Study

pytestmark = pytest.mark.xdist_group("watching")

TANK = CASES / "tank.toml"
THREE = (*QUIET, "optimizer={tolerance=0, max_iterations=3}")
FILLING = (*QUIET, "controls.supply.initial=2", "quantities.content.integrand=level")


def on_line(monkeypatch, text, look):
    """Have a run in this process call `look` as it says some text, with its progress all told."""
    say = Console.say

    def say_and_look(console, line, **options):
        say(console, line, **options)
        if text in line:
            look()

    monkeypatch.setattr(Console, "say", say_and_look)
    monkeypatch.setattr(progress, "PULSE_SECONDS", 0)
    monkeypatch.setattr(progress, "LARGEST_SHARE", float("inf"))


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def remains(tmp_path_factory):
    """The folder of an optimisation that was killed after its second iteration."""
    folder = tmp_path_factory.mktemp("killed") / "run"
    kill = {"env": {}, "cue": ("iteration   2", "SIGKILL"), "status": -signal.SIGKILL}
    thermoflow("optimize", TANK, "--out", folder, sets=THREE, **kill)
    return folder


def copy_of(remains, folder, seconds_ago=0, **attempt):
    """The same, as if it had been on another node, and was last heard so long ago."""
    shutil.copytree(remains, folder)
    entries = json.loads((folder / "progress.json").read_text())
    entries["attempt"]["process"]["host"] = "another-node"
    entries["attempt"] |= {"time": time.time() - seconds_ago, "job": None, **attempt}
    (folder / "progress.json").write_text(json.dumps(entries))
    return folder


@pytest.fixture
def squeue(tmp_path, monkeypatch):
    """Call it with the lines that a stand-in for squeue is to print, and its exit status."""
    program = tmp_path / "bin" / "squeue"
    program.parent.mkdir()
    monkeypatch.setenv("PATH", f"{program.parent}:{os.environ['PATH']}")

    def answer(*lines, status=0):
        echoes = "".join(f"echo '{line}'\n" for line in lines)
        program.write_text(f"#!/bin/sh\n{echoes}exit {status}\n")
        program.chmod(0o755)

    return answer


def test_an_optimisation_is_watched_and_ends_as_if_it_had_not_been(tmp_path, monkeypatch):
    folder, seen = tmp_path / "run", {}

    def look():
        before = files_of(folder)
        seen["status"] = status_text(folder)
        redraw_report(folder)
        seen["page"] = (folder / "report.html").read_text()
        seen["history"] = StoredResults.read(folder / "progress.nc").objective
        assert files_of(folder) == before | {folder / "report.html": seen["page"].encode()}

    on_line(monkeypatch, "iteration   2", look)
    thermoflow("optimize", TANK, "--out", folder, sets=THREE)
    objective, norms = results(folder)["objective"].values, results(folder)["gradient_norm"].values
    assert list(seen["history"]) == list(objective[:3])
    for text in (
        "running (optimize, 1 rank(s) on ",
        "2 iteration(s) done",
        f"{objective[2]:.6g}, from {objective[0]:.6g}",
        f"{norms[2] / norms[0]:.2g} of the first",
        " s left",
        " s old",
    ):
        assert text in seen["status"]
    for text in ("The run is not complete", "Convergence", "The control supply", "tracking"):
        assert text in seen["page"]
    assert not [*folder.glob("*progress*"), *folder.glob("report.html")]
    assert "finished (optimize)" in thermoflow("status", folder)


@pytest.mark.mpi
def test_a_simulation_shows_its_quantities_up_to_the_present_step(shared_folder, monkeypatch):
    seen = {}

    def look():
        MPI.COMM_WORLD.barrier()
        seen["status"] = status_text(shared_folder)
        seen["results"] = StoredResults.read(shared_folder / "progress.nc")
        MPI.COMM_WORLD.barrier()

    on_line(monkeypatch, "step 3 of 4", look)
    changes = {"output": {"report": False, "fields": False}, "controls.supply.initial": 2}
    load_case(TANK, changes | {"quantities.content.integrand": "level"}).simulate(shared_folder)
    assert f"running (simulate, {MPI.COMM_WORLD.size} rank(s)" in seen["status"]
    assert "now at step 3 of 4" in seen["status"]
    assert seen["results"].quantities["content"] == pytest.approx([0, 0.5, 1, 1.5])
    assert seen["results"].controls["supply"].values == pytest.approx(2)


def test_a_stopped_run_names_its_checkpoint_and_keeps_no_earlier_report(tmp_path, monkeypatch):
    def look():
        redraw_report(tmp_path)
        assert "content" in (tmp_path / "report.html").read_text()

    on_line(monkeypatch, "step 2 of 4", look)
    stop = {"cue": ("step 2 of 4", "SIGUSR1"), "status": 75}
    thermoflow("simulate", TANK, "--out", tmp_path, sets=FILLING, **stop)
    assert re.search(r"stopped.*of step 2\n.*--resume", thermoflow("status", tmp_path), re.S)
    assert not (tmp_path / "report.html").exists()


def test_a_killed_run_is_known_as_such_has_a_report_and_resumes(remains, tmp_path):
    folder = shutil.copytree(remains, tmp_path / "run")
    script = "import sys; sys.modules['firedrake'] = None; import thermoflow.__main__"
    said = finish(start([sys.executable, "-c", script, "status", folder]))
    assert re.search(r"killed \(optimize.*2 iteration\(s\) done.*--resume", said, re.S)
    thermoflow("report", folder)
    assert 'class="status killed"' in (folder / "report.html").read_text()
    thermoflow("optimize", TANK, "--out", folder, "--resume", sets=THREE)
    assert summary(folder)["iterations"] == 3
    assert not [*folder.glob("*progress*")]


@pytest.mark.parametrize(
    ("seconds_ago", "longest_silence", "state"),
    [(20, 1, "running"), (2000, 1, "silent"), (2000, 1000, "running")],
)
def test_a_run_on_another_node_is_judged_by_its_silence(
    remains, tmp_path, seconds_ago, longest_silence, state
):
    folder = copy_of(remains, tmp_path / "run", seconds_ago, longest_silence=longest_silence)
    assert status_text(folder).startswith(f"{folder}: {state} (optimize, 1 rank(s) on another-node")


def test_slurm_has_the_last_word_on_a_submitted_run(remains, tmp_path, squeue):
    folder = copy_of(remains, tmp_path / "run", seconds_ago=2000, job="41")
    (folder / "job.id").write_text("41\n")
    for answer, state in {
        f"N/A|RUNNING|{folder}": "running",
        f"N/A|PENDING|{folder}": "queued",
        "N/A|RUNNING|/another/folder": "killed",
    }.items():
        squeue(answer)
        assert status_text(folder).startswith(f"{folder}: {state} ")
    squeue(status=1)
    assert status_text(folder).startswith(f"{folder}: silent ")


def test_a_design_study_lists_its_runs(remains, tmp_path, squeue):
    Study("", [{"a": "1"}, {"a": "2"}, {"a": "3"}], "objective", []).write(tmp_path, [])
    copy_of(remains, tmp_path / "design-001", job="7")
    (tmp_path / "job.id").write_text("7\n")
    squeue(f"1|RUNNING|{tmp_path}", f"2|RUNNING|{tmp_path}", f"3|PENDING|{tmp_path}")
    heading, *rows, _ = status_text(tmp_path).splitlines()
    assert heading.endswith("running (0 of 3 runs have finished)")
    assert [row.split()[1] for row in rows] == ["running", "starting", "queued"]


def test_a_refinement_study_lists_its_levels(remains, tmp_path):
    Refinement("", 2, 3, 0.01, None).write(tmp_path)
    shutil.copytree(remains, tmp_path / "level-1")
    said = status_text(tmp_path)
    assert re.search(r"killed \(0 of 3.*level-1  killed.*level-3  not begun.*--resume", said, re.S)


@pytest.mark.parametrize("command", ["status", "report"])
def test_a_folder_that_is_no_run_is_refused_and_left_alone(tmp_path, command):
    assert "nor any other sign of a run" in thermoflow(command, tmp_path, status=2)
    assert "no such folder" in thermoflow(command, tmp_path / "missing", status=2)
    assert not [*tmp_path.iterdir()]
