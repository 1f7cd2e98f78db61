"""What a run makes of a shape: new meshes on the way, its files, and its pictures.

The case is Saint-Venant's: of all bars with one area, the round one is the stiffest in torsion.
"""

import re
import shutil

import meshio
import numpy as np
import pytest
from support import CASES, QUIET, make_problem, results, run, summary, thermoflow

from thermoflow.core.errors import SolveError
from thermoflow.geometry.shaped.remeshing import RemeshingError
from thermoflow.optimize.remeshing import untangled
from thermoflow.store.pictures import read_pictures

BAR = CASES / "bar.toml"
AREA = 3
RADIUS = np.sqrt(AREA / np.pi)
SHORT = (*QUIET, "optimizer.max_iterations=3")
NEVER = "shape.remesh_quality=0"
# A control that varies in space, and that the objective hardly feels.
MARK = (
    "controls.mark={on='domain', time='constant', element='linear', initial='y'}",
    "quantities.moment.integrand=mark * y",
    "objective.mark.integrand=1e-9 * mark^2",
)


@pytest.fixture(scope="module")
def remeshed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remeshed")
    run("optimize", BAR, folder)
    return folder


@pytest.fixture(scope="module")
def marked(tmp_path_factory):
    """One iteration, without a new mesh, beside a control that varies in space."""
    folder = tmp_path_factory.mktemp("marked")
    run("optimize", BAR, folder, *QUIET, *MARK, NEVER, "optimizer.max_iterations=1")
    return folder


def on_result(folder):
    return f"mesh={{file='{folder / 'shape.msh'}'}}"


def rigidity(found):
    return found["terms"]["rigidity"]


def kinds(found):
    return [warning["kind"] for warning in found["warnings"]]


def area_and_centroid(edges):
    doubled = np.linalg.det(edges)
    return doubled.sum() / 2, doubled @ edges.sum(axis=1) / (3 * doubled.sum())


def test_the_bar_becomes_round_on_new_meshes_and_keeps_its_first_area(remeshed):
    found, stored = summary(remeshed), results(remeshed)
    assert rigidity(found) == pytest.approx(-(AREA**2) / (8 * np.pi), rel=3e-3)
    assert (found["iterations"], len(stored.objective), found["warnings"]) == (6, 7, [])
    first, *_ = changes = found["shape"]["remeshes"]
    assert first["quality"] < 0.7 or first["least_volume"] < 0.2
    assert first["objective_after"] == pytest.approx(first["objective_before"], rel=0.01)
    assert found["cells"] == changes[-1]["cells"]
    area, centroid = area_and_centroid(stored.shape_end.values)
    assert [area, *centroid] == pytest.approx([AREA, 1.5, 0.5], rel=1e-10)
    log = (remeshed / "run.log").read_text()
    assert log.count("the objective jumps by") == len(changes)


def test_the_sensitivity_is_the_square_of_the_slope_at_the_wall(remeshed):
    stored = results(remeshed)
    assert np.median(stored.shape_end_sensitivity) == pytest.approx(-(RADIUS**2) / 4, rel=0.03)
    # In the middle of a long side of the rectangle, by its Fourier series.
    slope = 0.5 - 4 / np.pi**2 / np.cosh(1.5 * np.pi)
    middles = np.abs(stored.shape_start.values[..., 0] - 1.5) < 1e-9
    assert middles.sum() == 4
    assert stored.shape_start_sensitivity.values[middles] == pytest.approx(-(slope**2), rel=0.03)


def test_pictures_and_fields_lie_on_each_shape(remeshed):
    before, after = (own.slices[0] for own in read_pictures(remeshed / "pictures.nc"))
    x, y = np.meshgrid(after.x, after.y)
    inside = [np.isfinite(plane.fields["c"][0, ..., 0]) for plane in (before, after)]
    assert (inside[0] == (np.abs(y - 0.5) <= 0.5)).mean() > 0.99
    assert (inside[1] == (np.hypot(x - 1.5, y - 0.5) < RADIUS)).mean() > 0.98
    (path,) = (remeshed / "fields").rglob("*.vtu")
    frame = meshio.read(path)
    radii = np.hypot(*(frame.points[:, :2] - [1.5, 0.5]).T)
    assert frame.point_data["c"].ravel() == pytest.approx((RADIUS**2 - radii**2) / 4, abs=0.02)
    page = (remeshed / "report.html").read_text()
    assert all(text in page for text in ("before and after", "The sensitivity", "Remeshed after"))
    assert "The control" not in page


@pytest.mark.parametrize("sets", [(), ("shape-",)], ids=["free", "fixed"])
def test_the_written_mesh_gives_the_same_objective(remeshed, tmp_path, sets):
    control = None if sets else remeshed
    found = run("simulate", BAR, tmp_path, *QUIET, on_result(remeshed), *sets, control=control)
    assert rigidity(found) == pytest.approx(rigidity(summary(remeshed)), rel=1e-9)
    assert found["warnings"] == []


def test_the_shape_of_a_remeshed_run_is_refused_on_the_first_mesh(remeshed, tmp_path):
    output = thermoflow("simulate", BAR, "--out", tmp_path, "--control", remeshed, status=2)
    assert "was remeshed" in output
    assert f'file = "{remeshed / "shape.msh"}"' in output


def test_a_run_is_refused_that_would_replace_its_own_mesh(remeshed):
    for sets in ((), ("shape-",)):
        flags = ("--out", remeshed, "--overwrite")
        output = thermoflow("simulate", BAR, *flags, sets=[on_result(remeshed), *sets], status=2)
        assert "mesh.file: a run in" in output
    assert (remeshed / "shape.msh").exists()


def test_another_control_stays_with_its_cells_on_either_mesh(marked, tmp_path):
    expected = summary(marked)
    for name, sets in {"first": (), "last": (on_result(marked),)}.items():
        found = run("simulate", BAR, tmp_path / name, *QUIET, *MARK, *sets, control=marked, ranks=2)
        assert found["quantities"] == pytest.approx(expected["quantities"], rel=1e-9)
        assert rigidity(found) == pytest.approx(rigidity(expected), rel=1e-9)
        assert "other_shape" not in kinds(found)
        ends = [results(own).shape_end.values for own in (tmp_path / name, marked)]
        assert np.ptp(ends[0], axis=(0, 1)) == pytest.approx(np.ptp(ends[1], axis=(0, 1)))
        assert (tmp_path / name / "shape.stl").exists()


@pytest.mark.parametrize("change", ["shape-", "mesh.size=[3, 1.2]"])
def test_a_case_that_does_not_get_the_shape_of_a_run_is_warned(marked, tmp_path, change):
    assert "other_shape" in kinds(
        run("simulate", BAR, tmp_path, *QUIET, *MARK, change, control=marked)
    )


def test_another_control_and_a_constraint_go_through_a_new_mesh(tmp_path):
    """The constraint keeps the area, in place of shape.keep. `mark` hardly changes."""
    area = "constraints.area={integrand='1', equals='start', tolerance=1e-3}"
    sets = (*QUIET, *MARK, area, "shape.keep='centroid'", "optimizer.max_iterations=4")
    found, stored = run("optimize", BAR, tmp_path, *sets, ranks=2), results(tmp_path)
    assert found["shape"]["remeshes"]
    assert area_and_centroid(stored.shape_end.values)[0] == pytest.approx(AREA, abs=1e-3)
    # It began as y, from 0 to 1, and was carried along as the bar grew twice as high.
    heights = stored.mark_y.values + stored.mark_node_shift.values[:, 1]
    assert np.ptp(heights) > 1.7
    assert stored.mark.values[[heights.argmin(), heights.argmax()]] == pytest.approx(
        [0, 1], abs=0.01
    )


def test_a_run_that_is_stopped_after_a_new_mesh_resumes_on_two_ranks(remeshed, tmp_path):
    flags, cue = ("--out", tmp_path, "--resume"), ("Remeshed", "SIGTERM")
    thermoflow("optimize", BAR, *flags, sets=QUIET, cue=cue, status=75)
    stopped = summary(tmp_path)
    (first,) = stopped["shape"]["remeshes"]
    again = run("simulate", BAR, tmp_path / "again", *QUIET, on_result(tmp_path), "shape-")
    assert rigidity(again) == pytest.approx(first["objective_after"], rel=1e-9)

    (mesh,) = (tmp_path / "checkpoint").glob("mesh-*")
    shutil.move(mesh, tmp_path / "kept")
    assert "missing or changed" in thermoflow("optimize", BAR, *flags, sets=QUIET, status=2)
    shutil.move(tmp_path / "kept", mesh)

    thermoflow("optimize", BAR, *flags, ranks=2)
    found, expected = results(tmp_path), results(remeshed)
    assert found.objective.values == pytest.approx(expected.objective.values, rel=1e-6)
    assert found.shape_end.values == pytest.approx(expected.shape_end.values, abs=1e-5)


def test_two_ranks_make_new_meshes_for_a_lattice(tmp_path):
    flags = ("--out", tmp_path)
    output = thermoflow("optimize", BAR, *flags, sets=["shape.lattice=5"], ranks=2)
    found = summary(tmp_path)
    assert found["shape"]["remeshes"]
    assert rigidity(found) == pytest.approx(-(AREA**2) / (8 * np.pi), rel=0.01)
    assert not re.search(r"^shape = ", output, re.MULTILINE)
    assert "<h2>Control</h2>" not in (tmp_path / "report.html").read_text()


def test_the_cap_warns_and_can_be_raised_on_resuming(tmp_path):
    found = run("optimize", BAR, tmp_path, *SHORT, "shape.max_remeshes=0")
    assert (found["iterations"], found["shape"]["remeshes"]) == (3, [])
    assert "shape.max_remeshes" in found["warnings"][0]["message"]
    sets = (*QUIET, "optimizer.max_iterations=4")
    thermoflow("optimize", BAR, "--out", tmp_path, "--resume", sets=sets)
    assert summary(tmp_path)["shape"]["remeshes"][0]["iteration"] == 3


def test_a_periodic_mesh_is_not_made_anew_and_its_file_serves_a_next_case(tmp_path):
    sets = (
        *SHORT,
        "boundaries.all.on=['top', 'bottom']",
        "scalars.c.source=2 + sin(2 * pi * x / 3)",
    )
    free = "shape={on='top', keep='volume', remesh_quality=0.99}"
    found = run("optimize", BAR, tmp_path, *sets, free, "mesh.periodic='x'")
    assert "the mesh is periodic" in found["warnings"][0]["message"]
    fixed = (on_result(tmp_path), "mesh.periodic='x'", "shape-")
    again = run("simulate", BAR, tmp_path / "again", *sets, *fixed)
    assert rigidity(again) == pytest.approx(rigidity(found), rel=1e-9)


def test_a_failed_remeshing_loses_nothing(tmp_path, monkeypatch):
    def fail(*_):
        raise RemeshingError("Gmsh gives up")

    plain = run("optimize", BAR, tmp_path / "plain", *SHORT, NEVER)
    monkeypatch.setattr("thermoflow.optimize.remeshing.remeshed", fail)
    found = run("optimize", BAR, tmp_path / "failed", *SHORT)
    assert found["objective"] == pytest.approx(plain["objective"], rel=1e-8)
    assert "Gmsh gives up" in found["warnings"][0]["message"]
    assert "remeshing" not in kinds(plain)


def test_a_run_that_fails_leaves_its_last_shape(tmp_path, monkeypatch):
    def fail_at_second(problem, state, failure):
        if len(state.history) > 2:
            raise SolveError("it breaks down")

    monkeypatch.setattr("thermoflow.optimize.minimize._check_progress", fail_at_second)
    thermoflow("optimize", BAR, "--out", tmp_path, sets=(*QUIET, NEVER), status=1)
    again = run("simulate", BAR, tmp_path / "again", *QUIET, on_result(tmp_path), "shape-")
    assert summary(tmp_path)["iterations"] == 1
    assert rigidity(again) == pytest.approx(rigidity(summary(tmp_path)), rel=1e-9)


def test_a_search_that_stalls_at_crushed_cells_gets_a_new_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr("thermoflow.optimize.remeshing.SQUEEZED", 1e-9)
    monkeypatch.setattr("thermoflow.optimize.minimize.CREEP", 0.1)  # It gives up sooner.
    sets = (*QUIET, "mesh.size=[6, 0.5]", "shape.distortion_penalty=0", "shape.remesh_quality=1e-9")
    found = run("optimize", BAR, tmp_path, *sets)
    first, *_ = found["shape"]["remeshes"]
    assert 0.1 <= first["least_volume"] < 0.5
    assert (found["status"], found["iterations"]) == ("iteration_limit", 6)
    assert rigidity(found) < first["objective_after"]


def test_a_shape_from_another_stage_is_halved_until_the_mesh_takes_it():
    problem = make_problem(BAR, "shape.keep=[]")
    # The first makes the bar's height negative, and half of it leaves none.
    flattening = problem.sampled({"shape": [0, "-2 * y"]})
    assert untangled(problem, flattening) == pytest.approx(flattening / 4)


def test_a_coarse_stage_gives_way_and_later_ones_share_the_new_mesh(tmp_path):
    stages = "continuation.stages=[{'mesh.cells'=[6, 2]}, {'scalars.c.source'=2}]"
    found = run("optimize", BAR, tmp_path, *SHORT, stages)
    assert "stage 1 ends early" in found["warnings"][0]["message"]
    assert found["shape"]["remeshes"][0]["objective_after"] < -0.5
    assert rigidity(found) == pytest.approx(-(AREA**2) / (8 * np.pi), rel=3e-3)
    assert area_and_centroid(results(tmp_path).shape_end.values)[0] == pytest.approx(AREA)
