"""What releases wrote still opens, resumes and means the same. See format_*/README.md."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import finish, start, summary
from support import thermoflow as command

import thermoflow
from thermoflow.case.data.variants import check_variants
from thermoflow.case.identity import identity
from thermoflow.case.loader import load
from thermoflow.report.report import write_report
from thermoflow.store.folder import RunFolder

STORED = Path(__file__).parent / "format_1"
IDENTITIES = json.loads((STORED / "bundled/identities.json").read_text())
OPTIMISATIONS = ("heating", "feeding", "seeding")
RUNS = (*OPTIMISATIONS, "pumping")


@pytest.fixture
def copy_of(shared_folder):
    """Copies a stored folder to a place that all ranks share."""
    from mpi4py import MPI

    def copy(name, version=1):
        if MPI.COMM_WORLD.rank == 0:
            shutil.copytree(STORED.with_name(f"format_{version}") / name, shared_folder / name)
        MPI.COMM_WORLD.barrier()
        return shared_folder / name

    return copy


def assert_close(found, expected, tolerance):
    assert found.shape == expected.shape
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "version"), [*((name, 1) for name in OPTIMISATIONS), ("heating", 2)]
)
def test_a_stopped_optimisation_resumes_to_the_same_optimum(name, version, copy_of):
    folder = copy_of(f"stopped/{name}", version)
    stopped = thermoflow.read_results(folder)
    whole = thermoflow.read_results(STORED / "whole" / name)
    assert 0 < stopped.summary["iterations"] < whole.summary["iterations"]

    resumed = thermoflow.load_case(folder / "case.toml").optimize(folder, resume=True)
    assert resumed.summary["status"] == "converged"
    assert resumed.summary["ranks"] != stopped.summary["ranks"]
    assert resumed.summary.keys() >= whole.summary.keys()
    assert np.array_equal(resumed.objective[: len(stopped.objective)], stopped.objective)
    assert resumed.objective[-1] == pytest.approx(whole.objective[-1], rel=1e-5)
    for control, expected in whole.controls.items():
        assert_close(resumed.controls[control].values, expected.values, 1e-3)
    assert "<img" in (folder / "report.html").read_text()


@pytest.mark.mpi
@pytest.mark.parametrize(("version", "step", "files"), [(1, 4, 9), (2, 3, 0)])
def test_a_stopped_simulation_resumes_with_its_wall_and_its_windkessel(
    version, step, files, copy_of
):
    folder = copy_of("stopped/pumping", version)
    resumed = thermoflow.load_case(folder / "case.toml").simulate(folder, resume=True)
    whole = thermoflow.read_results(STORED / "whole/pumping")
    assert f"Resuming after step {step}" in (folder / "run.log").read_text()
    assert resumed.summary["totals"] == pytest.approx(whole.summary["totals"], rel=1e-8)
    for quantity, expected in whole.quantities.items():
        assert_close(resumed.quantities[quantity], expected, 1e-8)
    series = "".join(path.read_text() for path in folder.glob("fields/fields.pvd"))
    assert series.count("<DataSet") == files
    assert "<img" in (folder / "report.html").read_text()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("stage", ["stopped", "whole"])
def test_a_stored_run_renders_its_report(stage, name, copy_of):
    folder = RunFolder(copy_of(f"{stage}/{name}"))
    write_report(folder)
    page, stored = folder.report.read_text(), summary(folder.path)
    assert stored["title"] in page and stored["message"] in page
    assert ("<img" in page) == bool(stored["terms"] or stored["quantities"])


WITHOUT_FIREDRAKE = """
import sys

sys.modules["firedrake"] = sys.modules["petsc4py"] = None  # Importing either now fails.
import thermoflow
from thermoflow.cli.app import invoke

*runs, sweep = sys.argv[1:]
for run in runs:
    print("read", thermoflow.read_results(run).summary["title"])
sys.exit(invoke(["report", runs[0]]) or invoke(["report", sweep]))
"""


def test_stored_runs_open_and_render_without_firedrake(copy_of):
    runs, sweep = [copy_of(f"whole/{name}") for name in RUNS], copy_of("sweep")
    for folder in (runs[0], sweep):
        (folder / "report.html").unlink(missing_ok=True)
    output = finish(start([sys.executable, "-c", WITHOUT_FIREDRAKE, *runs, sweep]))
    for run in runs:
        assert f"read {summary(run)['title']}\n" in output
    assert "<img" in (runs[0] / "report.html").read_text()
    assert "1 of 3 designs have a result" in (sweep / "report.html").read_text()


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["heating", "seeding"])
def test_a_stored_control_gives_its_stored_objective(name):
    problem = thermoflow.Problem(thermoflow.load_case(STORED / "cases" / f"{name}.toml"))
    control = problem.read_control(STORED / "whole" / name)
    assert problem.terms(control) == pytest.approx(summary(STORED / "whole" / name)["terms"])


def test_a_stopped_sweep_renders_its_report_and_resumes(copy_of):
    folder = copy_of("sweep")
    command("report", folder)
    assert "1 of 3 designs have a result" in (folder / "report.html").read_text()
    flags = ("--out", folder, "--vary", "constraints.full.lower=[6, 3, 12]", "--resume")
    command("sweep", STORED / "cases/feeding.toml", *flags, sets=["output.report=false"], ranks=2)
    ranking = json.loads((folder / "sweep.json").read_text())["ranking"]
    assert [design["folder"] for design in ranking] == ["design-002", "design-001", "design-003"]
    # The volume is linear in the feed, so its cost is quadratic in the volume.
    costs = np.array([design["measures"]["objective"] for design in ranking])
    assert costs / costs[0] == pytest.approx([1, 4, 16], rel=1e-5)


@pytest.mark.mpi
def test_a_saved_mesh_keeps_its_cells_and_their_names():
    table = thermoflow.load_case(STORED / "cases/meshing.toml").table
    case = thermoflow.Case(table | {"mesh": {"file": str(STORED / "mesh.h5")}})
    problem = thermoflow.Problem(case)
    found = problem.quantities(problem.initial)
    assert found["flow_rate"] == pytest.approx([1 / 12])
    assert found["upstream_area"] == pytest.approx([1])


@pytest.mark.mpi
def test_a_saved_mesh_keeps_the_names_of_its_interfaces():
    table = {
        "mesh": {"file": str(STORED.with_name("format_2") / "mesh.h5")},
        "time": {"scheme": "steady"},
        "scalars": {"dye": {"diffusivity": 1, "source": "-dye"}},
        "quantities": {"joint": {"integrand": "a * x * n[0]", "on": "joint"}},
    }
    problem = thermoflow.Problem(thermoflow.Case(table))
    assert problem.quantities(problem.initial)["joint"] == pytest.approx([-1])


@pytest.mark.parametrize("name", IDENTITIES)
def test_a_bundled_case_is_still_the_same_problem(name):
    """Its checkpoints resume only if its identity is the one that they hold."""
    source = load(STORED / "bundled" / name)
    check_variants(source)
    assert json.loads(json.dumps(identity(source, all_quantities=True))) == IDENTITIES[name]


def test_a_program_that_uses_every_public_name_still_runs(tmp_path):
    finish(start([sys.executable, STORED.with_name("program.py"), tmp_path]))
