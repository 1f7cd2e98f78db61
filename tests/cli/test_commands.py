"""The commands, run as users run them."""

import json
import os
import pty
import re
import tomllib
from contextlib import suppress
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import vtk
from support import (
    CASES,
    PINWHEEL,
    PUMP_2D,
    QUIET,
    ROOT,
    SMALL,
    SMALL_PUMP,
    command_line,
    finish,
    results,
    run,
    start,
    summary,
    thermoflow,
)
from vtk.util.numpy_support import vtk_to_numpy

TANK = CASES / "tank.toml"
HEATED = "controls.heat_flux.initial=0.3*(2*x-1)*(1+y)"
shared_runs = pytest.mark.xdist_group("pinwheel runs")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The same optimisation on one rank and on two, with what each printed."""
    folders = {ranks: tmp_path_factory.mktemp("runs") / "pinwheel" for ranks in (1, 2)}
    sets = (*SMALL, "optimizer.max_iterations=3", "output.report=false")
    words = ("optimize", PINWHEEL, "--out")
    return {
        ranks: (folder, finish(start(command_line(*words, folder, ranks=ranks, sets=sets))))
        for ranks, folder in folders.items()
    }


@shared_runs
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_run_folder(runs, ranks):
    folder, output = runs[ranks]
    found, data = summary(folder), results(folder)
    assert (found["status"], found["iterations"]) == ("iteration_limit", 3)
    assert (found["ranks"], found["steps"], found["unknowns"]) == (ranks, 4, 3 * 9**2 + 5**2)
    assert found["initial_objective"] == pytest.approx(0.5 * 2e4 / 630 * 2 / 105, rel=1e-3)
    assert found["objective"] == pytest.approx(sum(found["terms"].values()))
    assert found["sweeps"]["adjoint"] >= 4 and found["sweeps"]["second_adjoint"] == 0
    assert set(found["seconds"]) >= {"setup", "forward", "adjoint", "total"}
    assert found["linear_iterations"]["max"] >= found["linear_iterations"]["mean"] >= 1
    assert found["peak_memory_mb"] > 100 * ranks and "firedrake" in found["versions"]

    assert data.objective.values[[0, -1]].tolist() == [
        found["initial_objective"],
        found["objective"],
    ]
    assert data.gradient_norm.values[-1] == found["gradient_norm"]
    assert data.time.values.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert data.kinetic_energy.values[-1] == found["quantities"]["kinetic_energy"] > 0
    assert data.heat_flux.shape == (4, 18)
    assert data.heat_flux.heat_flux_x.values == pytest.approx([0] * 9 + [1] * 9)
    assert data.heat_flux.heat_flux_y.values == pytest.approx(np.tile(np.linspace(0, 1, 9), 2))

    assert tomllib.loads((folder / "case.toml").read_text())["mesh"]["cells"] == 4
    assert len(re.findall(r"^iteration", output, re.MULTILINE)) == 4
    assert "\x1b" not in output
    assert (folder / "run.log").read_text() == output


@shared_runs
def test_results_do_not_depend_on_the_ranks(runs):
    one, two = (results(folder) for folder, _ in runs.values())
    for name in one.variables:
        assert np.abs(two[name].values - one[name].values).max() <= 1e-7 * np.abs(one[name]).max()


@shared_runs
@pytest.mark.parametrize("ranks", [1, 2])
def test_paraview_and_meshio_can_read_the_fields(runs, ranks):
    folder = runs[ranks][0] / "fields"
    frames = ElementTree.parse(folder / "fields.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.25, 0.5, 0.75, 1]
    reader = vtk.vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(folder / frames[-1].get("file")))
    reader.Update()
    arrays = reader.GetOutput().GetPointData()
    for name in ("velocity", "pressure", "temperature"):
        assert np.abs(vtk_to_numpy(arrays.GetArray(name))).max() > 1e-3
    pieces = [meshio.read(path) for path in sorted(folder.glob("fields/fields_4*.vtu"))]
    found = np.concatenate([piece.point_data["temperature"].ravel() for piece in pieces])
    assert found == pytest.approx(vtk_to_numpy(arrays.GetArray("temperature")))


@shared_runs
def test_simulating_a_saved_case_at_its_control_repeats_the_optimum(runs, tmp_path):
    folder = runs[2][0]
    thermoflow("simulate", folder / "case.toml", "--control", folder, "--out", tmp_path)
    assert summary(tmp_path)["status"] == "done"
    assert summary(tmp_path)["objective"] == pytest.approx(summary(folder)["objective"], rel=1e-8)


@shared_runs
def test_results_are_never_overwritten_unasked(runs, tmp_path):
    folder = runs[1][0]
    before = (folder / "results.nc").read_bytes()
    assert "--overwrite" in thermoflow("optimize", PINWHEEL, "--out", folder, status=2)
    wrong = ("flow.force=1", *SMALL)
    thermoflow("optimize", PINWHEEL, "--out", folder, "--overwrite", sets=wrong, status=2)
    thermoflow("verify", PINWHEEL, "--out", folder, "--resume", sets=SMALL, status=2)
    assert (folder / "results.nc").read_bytes() == before

    (tmp_path / "case.toml").write_text(TANK.read_text())
    thermoflow("simulate", "case.toml", "--out", ".", "--overwrite", cwd=tmp_path, status=2)
    assert (tmp_path / "case.toml").read_text() == TANK.read_text()


def test_overwriting_keeps_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    thermoflow("simulate", TANK, "--out", tmp_path, sets=["output.report=false"])
    once = (*QUIET, "optimizer.max_iterations=0")
    thermoflow("optimize", TANK, "--out", tmp_path, "--overwrite", sets=once)
    assert (summary(tmp_path)["iterations"], summary(tmp_path)["sweeps"]["adjoint"]) == (0, 1)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not (tmp_path / "fields").exists()


def test_a_coarse_control_is_interpolated_in_space_and_time(tmp_path):
    """Quadratic in space and linear in time, it is the same function on both."""
    exact = "(x^2 - x * y) * (1 + t)"
    coarse = (*QUIET, f"controls.supply.initial={exact}", "controls.supply.time=3")
    thermoflow("simulate", TANK, "--out", tmp_path / "coarse", sets=coarse)
    fine = (*QUIET, "mesh.cells=[7, 5]", "time.step=0.1", "optimizer.max_iterations=0")
    flags = ("--control", tmp_path / "coarse", "--out", tmp_path / "fine")
    thermoflow("optimize", TANK, *flags, sets=fine, ranks=2)
    supply = results(tmp_path / "fine").supply
    x, y, t = supply.supply_x, supply.supply_y, supply.supply_time
    assert supply.shape == (10, 15 * 11)
    assert np.abs(supply - (x**2 - x * y) * (1 + t)).max() < 1e-12

    elsewhere = (*fine, "mesh.origin=[3, 0]")
    output = thermoflow("simulate", TANK, *flags, "--overwrite", sets=elsewhere, status=2)
    assert "controls.supply has no values near" in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_verify_against_a_closed_form(tmp_path, ranks):
    """The level is t e^s, so J(s) = (1/2) e^(2s) sum dt t^2, and each derivative doubles it."""
    sets = (
        "controls.supply={initial=0.1}",
        "scalars.level.source=exp(supply)",
        "parameters.wanted=0",
    )
    thermoflow("verify", TANK, "--direction", "supply=1", cwd=tmp_path, sets=sets, ranks=ranks)
    found, objective = summary(tmp_path / "runs" / "tank-verify"), 0.5 * np.exp(0.2) * 30 / 64
    values = [found[name] for name in ("objective", "derivative", "curvature")]
    assert values == pytest.approx([objective, 2 * objective, 4 * objective], rel=1e-10)
    assert [found["gradient_order"], found["hessian_order"]] == pytest.approx([2, 3], abs=0.1)


def test_the_random_direction_is_the_same_on_any_ranks(tmp_path):
    for ranks in (1, 2):
        thermoflow(
            "verify", PINWHEEL, "--out", tmp_path / str(ranks), sets=(*SMALL, HEATED), ranks=ranks
        )
    one, two = summary(tmp_path / "1"), summary(tmp_path / "2")
    for name in ("objective", "gradient_norm", "derivative", "curvature"):
        assert two[name] == pytest.approx(one[name], rel=1e-7)
    assert one["gradient_order"] >= 1.9 and one["hessian_order"] >= 2.8


def test_verify_fails_at_a_kink(tmp_path):
    sets = ("controls.supply={}", "scalars.level.source=abs(supply)", "parameters.wanted=1")
    assert "kink" in thermoflow("verify", TANK, "--out", tmp_path, sets=sets, status=1)
    assert summary(tmp_path)["gradient_order"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("flow.viscosty=1", "flow.viscosty"),
        ("boundaries.cold.on=floor", "floor"),
        ("flow.viscosity=1 + * 2", "flow.viscosity"),
        ("flow.viscosity=__import__('os').system('touch smuggled')", "flow.viscosity"),
        ("mesh={file='absent.msh'}", "absent.msh"),
        ("time.step=-0.1", "time.step"),
        ("mesh={file='../../tests/cases/channel.geo'}", "no boundary 'left'"),
    ],
)
def test_bad_input_is_named_once_and_leaves_nothing(tmp_path, override, named, ranks):
    output = thermoflow("optimize", PINWHEEL, sets=[override], ranks=ranks, cwd=tmp_path, status=2)
    errors = [line for line in output.splitlines() if line.startswith("error: ")]
    assert len(errors) == len(set(errors))
    assert all("pinwheel.toml" in line for line in errors)
    assert any(named in line for line in errors)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["optimize", "absent.toml"], "absent.toml"),
        (["optimize", PINWHEEL.with_name("heated_cavity.toml")], "controls"),
        (["optimize", PINWHEEL, "--time-limit", "soon"], "--time-limit"),
        (["optimize", PINWHEEL, "--resume", "--overwrite"], "--resume"),
        (["optimize", PINWHEEL, "--out", PINWHEEL], "--out"),
        (["simulate", PINWHEEL, "--control", "absent"], "--control absent"),
        (["verify", TANK, "--direction", "suply=1"], "'supply'"),
        (["report", "absent"], "absent"),
        (["init", "pinweel"], "'pinwheel'"),
    ],
)
def test_bad_command_lines(tmp_path, arguments, named):
    assert named in thermoflow(*arguments, cwd=tmp_path, status=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_failed_solve_says_when_and_leaves_a_summary(tmp_path, ranks):
    sets = (*QUIET, "scalars.level.source=supply + sqrt(1.6 - t - x)")
    output = thermoflow("simulate", TANK, "--out", tmp_path, sets=sets, ranks=ranks, status=1)
    assert output.count("at step 3 (t = 0.75)") == 1
    assert summary(tmp_path)["status"] == "failed"


def test_every_bundled_case_can_be_copied_and_checked(tmp_path, monkeypatch):
    from thermoflow.builder.build import build_problem
    from thermoflow.case.data.variants import check_variants
    from thermoflow.case.loader import load
    from thermoflow.starters.bundled import copy_case

    listing = thermoflow("init")
    for path in (ROOT / "cases").glob("*/*.toml"):
        assert path.stem in listing
        (folder := tmp_path / path.stem).mkdir()
        monkeypatch.chdir(folder)
        copy_case(path.stem, overwrite=False)
        check_variants(source := load(folder / path.name))
        assert build_problem(source, dry=True).unknowns > 0
    thermoflow("init", "pinwheel", cwd=tmp_path)
    assert "is valid" in thermoflow("check", "pinwheel.toml", cwd=tmp_path)
    (tmp_path / "pinwheel.toml").write_text("edited")
    thermoflow("init", "pinwheel", cwd=tmp_path, status=2)
    assert (tmp_path / "pinwheel.toml").read_text() == "edited"


def test_check_lists_the_boundaries_even_when_conditions_are_missing():
    output = thermoflow(
        "check", PINWHEEL, sets=["mesh={file='../../tests/cases/channel.geo'}"], status=2
    )
    assert re.search(r"inlet +length 1 +centre \(0, 0.5\)", output)
    assert re.search(r"far half +area 1 +centre \(1.5, 0.5\)", output)
    assert re.search(r"quality +0.9\d on average", output)


def test_a_saved_mesh_gives_the_same_run_on_two_ranks(tmp_path):
    sets = (*SMALL_PUMP, *QUIET, "controls.drive.initial=['waveform', 'y']")
    thermoflow("mesh", PUMP_2D, sets=sets, cwd=tmp_path)
    assert "--overwrite" in thermoflow("mesh", PUMP_2D, cwd=tmp_path, status=2)
    one = run("simulate", PUMP_2D, tmp_path / "one", *sets)
    saved = f"mesh={{file='{tmp_path / 'pump_2d.h5'}'}}"
    two = run("simulate", PUMP_2D, tmp_path / "two", *sets, saved, ranks=2)
    assert two["totals"] == pytest.approx(one["totals"], rel=1e-8)
    assert one["totals"]["delivered_fraction"] == pytest.approx(1, abs=0.05)


def test_check_gives_sizes_and_the_cost_of_a_schedule():
    output = thermoflow("check", PINWHEEL, sets=["checkpointing.memory=2.5 MB"], ranks=2)
    assert output.count(f"{3 * 65**2 + 33**2:,}") == 1
    assert re.search(r"steps +320", output)
    # 2.5 MB holds 14 states. With s = 10 snapshots and r = 4 repeats: 4 * 320 - C(14, 3) steps.
    assert "revolve with 10 snapshots" in output and "recomputes 916 steps" in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_terminal_gets_a_progress_bar(tmp_path, ranks):
    sets = (*QUIET, "time.step=1/200", "optimizer.max_iterations=5")
    ours, theirs = pty.openpty()
    command = command_line("optimize", TANK, "--out", tmp_path, ranks=ranks, sets=sets)
    process = start(command, {"TERM": "xterm"}, stdout=theirs, stdin=theirs)
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            shown += chunk
    assert process.wait() == 0
    assert re.search(rb"iteration \d, \w+ \d+%.*\d:\d\d:\d\d remaining", shown)
    assert "\x1b" not in (tmp_path / "run.log").read_text()


def test_with_stack_runs_its_own_checkout_from_inside_another(tmp_path):
    (tmp_path / "thermoflow").mkdir()
    (tmp_path / "thermoflow" / "__init__.py").touch()
    script = "import json, thermoflow; print(json.dumps(thermoflow.__path__))"
    output = finish(start([ROOT / "scripts" / "with-stack", "python", "-c", script], cwd=tmp_path))
    assert json.loads(output) == [str(ROOT / "thermoflow")]


def test_a_firedrake_that_works_is_used_as_it_is(tmp_path):
    """To an empty cache, the stack that runs these tests is such a one."""
    import firedrake

    script = "import firedrake; print(firedrake.__file__)"
    command = [ROOT / "scripts" / "with-stack", "python", "-c", script]
    output = finish(start(command, {"THERMOFLOW_STACK": str(tmp_path)}))
    assert output.splitlines()[-1] == firedrake.__file__
    assert [path.name.partition("-")[0] for path in tmp_path.iterdir()] == ["overlay"]


def test_a_build_step_runs_again_only_if_it_did_not_finish(tmp_path):
    script = f"""
        set -e; source {ROOT}/scripts/stack.sh; stack=$PWD; mkdir -p done logs
        first() {{ echo ran >>count; }}
        second() {{ test -e ready; echo ran >>count; }}
        step first "First" first; step second "Second" second
    """
    assert "second.log" in finish(start(["bash", "-c", script], cwd=tmp_path), status=1)
    (tmp_path / "ready").touch()
    assert "First" not in finish(start(["bash", "-c", script], cwd=tmp_path))
    assert (tmp_path / "count").read_text() == "ran\nran\n"
