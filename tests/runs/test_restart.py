"""Runs that are stopped, killed and resumed."""

import os
import shutil
import signal
import sys
from contextlib import suppress
from xml.etree import ElementTree

import meshio
import numpy as np
import psutil
import pytest
from cues import FILL_DISK, WAIT
from support import (
    CASES,
    PINWHEEL,
    QUIET,
    ROOT,
    SMALL,
    command_line,
    cued,
    finish,
    results,
    start,
    summary,
    thermoflow,
    wait_for,
)

from thermoflow.store.manifest import newest_record

TANK = CASES / "tank.toml"
FLOW = (*SMALL, *QUIET, "time.end=2", "optimizer.tolerance=0")
# Only its count of iterations ends it, and its checkpoints are larger than `FILL_DISK` allows.
ENDLESS = (*QUIET, "time.step=1/32", "optimizer.tolerance=0")
FIRST_ITERATION = "iteration   1"


def optimize(folder, iterations, *sets, case=PINWHEEL, **options):
    sets = (*FLOW, f"optimizer.max_iterations={iterations}", *sets)
    return thermoflow("optimize", case, "--out", folder, "--resume", sets=sets, **options)


def waiting(folder, ranks=1, prefix=(), **options):
    """An optimisation in processes of its own, which waits for a signal after one iteration."""
    command = command_line("optimize", TANK, "--out", folder, ranks=ranks, sets=ENDLESS)
    process = start([*prefix, *command], cued(FIRST_ITERATION, WAIT), **options)
    wait_for(process, FIRST_ITERATION)
    return process


def assert_same_run(folder, reference):
    found, expected = results(folder), results(reference)
    for name in ("objective", "gradient_norm"):
        assert found[name].values == pytest.approx(expected[name].values, rel=1e-6)
    for name in set(expected.data_vars) - {"objective", "gradient_norm"}:
        assert np.abs(found[name] - expected[name]).max() <= 1e-6 * np.abs(expected[name]).max()


@pytest.mark.parametrize(
    "sets",
    [
        ["optimizer.method=lbfgs", "optimizer.pairs=3"],
        ["optimizer.method=newton_cg"],
        ["optimizer.method=nonlinear_cg", "controls.heat_flux.upper=0.3 + 0.1 * y"],
    ],
    ids=lambda sets: sets[0],
)
def test_six_iterations_equal_three_times_two_on_other_ranks(tmp_path, sets):
    optimize(tmp_path / "whole", 6, *sets)
    for iterations, ranks in ((2, 2), (4, 1), (6, 3)):
        optimize(tmp_path / "parts", iterations, *sets, ranks=ranks)
    assert_same_run(tmp_path / "parts", tmp_path / "whole")
    whole, parts = summary(tmp_path / "whole"), summary(tmp_path / "parts")
    assert parts["iterations"] == 6
    assert parts["sweeps"]["adjoint"] == whole["sweeps"]["adjoint"]


def test_with_exact_solves_a_resumed_run_is_the_same_to_the_last_bit(tmp_path):
    """This problem magnifies a last bit to a tenth of the objective within 25 iterations."""
    for name, limits in {"whole": [60], "parts": [7, 60]}.items():
        for limit in limits:
            sets = (*ENDLESS, "time.step=1/100", f"optimizer.max_iterations={limit}")
            thermoflow("optimize", TANK, "--out", tmp_path / name, "--resume", sets=sets)
    assert results(tmp_path / "parts").equals(results(tmp_path / "whole"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    optimize(folder / "two", 2, ranks=2)
    optimize(folder / "three", 3)
    return folder


@pytest.mark.xdist_group("saved")
def test_resuming_takes_new_settings_but_no_new_problem(saved, tmp_path):
    folder = shutil.copytree(saved / "two", tmp_path / "run")
    output = optimize(folder, 3, "flow.viscosity=0.02", "time.end=3", ranks=2, status=2)
    assert "flow.viscosity: differs" in output and "time.end: differs" in output
    assert summary(folder) == summary(saved / "two")

    settings = ("solver.preset=direct", "solver.tolerance=1e-11", "checkpointing.snapshots=2")
    optimize(folder, 3, *settings, "output.fields=true", "optimizer.tolerance=1e-9", "title=new")
    assert_same_run(folder, saved / "three")


@pytest.mark.xdist_group("saved")
@pytest.mark.parametrize("name", ["part-1.npz", "manifest.json"])
def test_a_truncated_checkpoint_falls_back_to_the_one_before(saved, tmp_path, name):
    folder = shutil.copytree(saved / "two", tmp_path / "run")
    damaged = max((folder / "checkpoint").iterdir()) / name
    os.truncate(damaged, damaged.stat().st_size // 2)
    output = optimize(folder, 3, ranks=2)
    assert output.count("is damaged") == 1 and "Resuming after iteration 1" in output
    assert_same_run(folder, saved / "three")


@pytest.mark.xdist_group("saved")
def test_without_any_whole_checkpoint_nothing_is_overwritten(saved, tmp_path):
    folder = shutil.copytree(saved / "two", tmp_path / "run")
    for part in folder.glob("checkpoint/*/part-0.npz"):
        part.unlink()
    assert "no checkpoint is whole" in optimize(folder, 3, status=2)
    assert summary(folder) == summary(saved / "two")


def test_a_kill_at_any_moment_loses_at_most_the_iteration_in_progress(tmp_path, monkeypatch):
    """A kill leaves the folder as it stands. So it is copied whenever a file is about to change."""
    live, remains = tmp_path / "live", {}

    def copy_what_a_kill_would_leave():
        files = {path: path.stat().st_size for path in live.rglob("*")}
        if files and (state := frozenset(files.items())) not in remains:
            remains[state] = shutil.copytree(live, tmp_path / f"killed-{len(remains)}")

    def watched(change):
        def copy_and_change(*arguments, **options):
            copy_what_a_kill_would_leave()
            return change(*arguments, **options)

        return copy_and_change

    sets = (*QUIET, "optimizer={tolerance=0, max_iterations=2}")
    with monkeypatch.context() as patch:
        for name in ("fsync", "rename", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(getattr(os, name)))
        thermoflow("optimize", TANK, "--out", live, sets=sets)
    during_a_save = [path for path in remains.values() if any(path.glob("checkpoint/partial*"))]
    assert len(remains) >= 20 and len(during_a_save) >= 9

    for folder in remains.values():
        log = folder / "run.log"
        if log.exists() and (announced := log.read_text().count("\niteration ")):
            assert len(newest_record(folder / "checkpoint")["history"]) >= announced
        assert "warning" not in thermoflow("optimize", TANK, "--out", folder, "--resume", sets=sets)
        assert_same_run(folder, live)


def assert_stopped(output, folder, reason):
    assert f"Stopped by {reason}" in output
    found = summary(folder)
    assert (found["status"], found["iterations"]) == ("interrupted", 1)
    assert len(newest_record(folder / "checkpoint")["history"]) == 2
    assert results(folder).objective.values[-1] == found["objective"]


@pytest.mark.parametrize(
    ("ranks", "name", "method"),
    [
        (1, "SIGTERM", "lbfgs"),
        (1, "SIGUSR1", "lbfgs"),
        (1, "SIGINT", "lbfgs"),
        (2, "SIGTERM", "lbfgs"),
        (2, "SIGTERM", "newton_cg"),
    ],
)
def test_a_signal_to_one_rank_stops_them_all(tmp_path, ranks, name, method):
    sets, cue = (*ENDLESS, f"optimizer.method={method}"), (FIRST_ITERATION, name)
    flags = ("optimize", TANK, "--out", tmp_path)
    assert_stopped(thermoflow(*flags, sets=sets, ranks=ranks, cue=cue, status=75), tmp_path, name)


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_with_stack_has_mpiexec_pass_on_sigusr1_and_not_kill_the_ranks(tmp_path, name):
    # Tests that run in the background inherit an ignored SIGINT, which a shell cannot trap.
    prefix = ["env", "--default-signal=INT", ROOT / "scripts" / "with-stack"]
    process = waiting(tmp_path, 2, prefix, start_new_session=True)
    os.killpg(process.pid, getattr(signal, name))
    assert_stopped(finish(process, status=75), tmp_path, "SIGUSR1")


def test_ctrl_c_while_a_kernel_compiles(tmp_path):
    command = command_line("simulate", TANK, "--out", tmp_path / "run", sets=QUIET)
    process = start(command, {"PYOP2_CACHE_DIR": str(tmp_path / "cache")}, start_new_session=True)

    def compiling():
        with suppress(psutil.Error):
            return any(each.name() == "cc1" for each in psutil.Process(process.pid).children(True))

    while not compiling():
        assert process.poll() is None
    os.killpg(process.pid, signal.SIGINT)
    assert "Stopped by SIGINT" in finish(process, status=75)


def test_a_limit_that_ends_before_the_first_step_still_leaves_a_checkpoint(tmp_path):
    sets = (*QUIET, "optimizer.max_iterations=1")
    flags = ("optimize", TANK, "--out", tmp_path)
    thermoflow(*flags, "--time-limit", "0.01", sets=sets, ranks=2, status=75)
    assert (summary(tmp_path)["status"], summary(tmp_path)["objective"]) == ("interrupted", None)
    assert "Resuming" in thermoflow(*flags, "--resume", sets=sets)
    assert summary(tmp_path)["iterations"] == 1


def test_a_simulation_resumes_on_other_ranks(tmp_path):
    sets = (*SMALL, "time.step=1/40", "time.order=2", "controls.heat_flux.initial=x * y + t")
    sets += ("output={report=false, every=4}",)
    thermoflow("simulate", PINWHEEL, "--out", tmp_path / "whole", sets=sets)
    flags = ("simulate", PINWHEEL, "--out", tmp_path / "parts", "--resume")

    thermoflow(*flags, sets=sets, ranks=2, cue=("step 4 ", "SIGUSR1"), status=75)
    assert newest_record(tmp_path / "parts" / "checkpoint")["step"] == 4

    # It is killed after it has written the fields of a step, but before it has saved that step.
    saving = (*sets, "output.checkpoint_seconds=1e-9")
    thermoflow(*flags, sets=saving, env={}, cue=("step 32 ", "SIGKILL"), status=-signal.SIGKILL)
    assert newest_record(tmp_path / "parts" / "checkpoint")["step"] == 31

    for _ in range(2):  # The second time, there is nothing left to do.
        thermoflow(*flags, sets=sets, ranks=2)
        found, expected = (summary(tmp_path / name) for name in ("parts", "whole"))
        assert found["objective"] == pytest.approx(expected["objective"], rel=1e-8)
    found, expected = (
        results(tmp_path / name).kinetic_energy.values for name in ("parts", "whole")
    )
    assert found == pytest.approx(expected, rel=1e-7)
    frames = ElementTree.parse(tmp_path / "parts" / "fields" / "fields.pvd").findall(".//DataSet")
    assert [float(each.get("timestep")) for each in frames] == pytest.approx(np.linspace(0, 1, 11))
    pieces = (tmp_path / "parts" / "fields").glob("fields/fields_10*.vtu")
    assert [len(meshio.read(piece).points) > 0 for piece in pieces] == [True, True]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_write_that_fails_keeps_the_last_checkpoint(tmp_path, ranks):
    options = {"ranks": ranks, "env": {}, "cue": (FIRST_ITERATION, FILL_DISK), "status": 1}
    output = thermoflow("optimize", TANK, "--out", tmp_path, sets=ENDLESS, **options)
    assert "cannot save a checkpoint" in output
    assert summary(tmp_path)["status"] == "failed"
    kept = len(newest_record(tmp_path / "checkpoint")["history"])
    sets = (*ENDLESS, f"optimizer.max_iterations={kept}")
    output = thermoflow("optimize", TANK, "--out", tmp_path, "--resume", sets=sets)
    assert f"Resuming after iteration {kept - 1}" in output and "warning" not in output


def test_two_live_runs_cannot_share_a_folder(tmp_path):
    process = waiting(tmp_path, start_new_session=True)
    for flag in ("--resume", "--overwrite"):
        assert "in use" in thermoflow("optimize", TANK, "--out", tmp_path, flag, status=2)
    os.killpg(process.pid, signal.SIGTERM)
    assert_stopped(finish(process, status=75), tmp_path, "SIGTERM")


@pytest.mark.parametrize("method", ["lbfgs", "newton_cg"])
def test_an_exception_on_one_rank_ends_the_job(tmp_path, method):
    """It is raised inside one of TAO's callbacks, while the other rank waits in a solve."""
    script = """if True:
        import sys
        arguments, sys.argv[1:] = sys.argv[1:], []
        from mpi4py import MPI
        from thermoflow.cli.app import main
        from thermoflow.elements.schemes.form_stepper import FormStepper

        def broken(self, step, *rest, calls=[], adjoint=FormStepper.adjoint):
            calls.append(step)
            if MPI.COMM_WORLD.rank == 1 and len(calls) == 8:
                raise RuntimeError("a fault on one rank")
            return adjoint(self, step, *rest)

        FormStepper.adjoint = broken
        sys.argv[1:] = arguments
        main()
    """
    arguments = command_line(
        "optimize", TANK, "--out", tmp_path, sets=[f"optimizer.method={method}"]
    )
    process = start(["mpiexec", "-n", "2", sys.executable, "-c", script, *arguments[1:]])
    wait_for(process, "a fault on one rank")
    assert process.wait(timeout=30) == 1
    assert newest_record(tmp_path / "checkpoint")["history"]


def test_two_jobs_can_fill_one_empty_kernel_cache(tmp_path):
    names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
    caches = {name: str(tmp_path / "cache" / name) for name in names}
    sets = (*QUIET, "controls.supply={initial=1}")
    commands = [
        command_line("simulate", TANK, "--out", tmp_path / name, sets=sets) for name in "ab"
    ]
    for process in [start(command, caches) for command in commands]:
        finish(process)
    assert summary(tmp_path / "a")["objective"] == summary(tmp_path / "b")["objective"] > 0
    assert list((tmp_path / "cache").rglob("*.so"))


def test_a_kernel_cache_that_cannot_be_written_is_replaced(tmp_path):
    (tmp_path / "file").touch()
    environment = {"PYOP2_CACHE_DIR": str(tmp_path / "file" / "cache"), "TMPDIR": str(tmp_path)}
    output = thermoflow("check", TANK, env=environment, ranks=2)
    assert output.count("is not writable") == 1
    assert list(tmp_path.glob("thermoflow-kernels-*/**/*.so"))
