"""The commands on a conservation law."""

import pytest
from support import MATCH, QUIET, SOD_TUBE, make_problem, results, run, summary, thermoflow

pytestmark = pytest.mark.xdist_group("laws")


def test_an_optimisation_resumes_from_four_ranks_with_speeds_of_its_own_choice(tmp_path):
    case = tmp_path / "match.toml"
    case.write_text(MATCH.read_text().replace("speeds = 4.286\n", ""))
    folder = tmp_path / "parts"
    first = run("optimize", case, folder, *QUIET, "optimizer.max_iterations=0", ranks=4)
    alone = make_problem(case)
    control = alone.controls.initial
    assert first["objective"] == pytest.approx(alone.objective(control), rel=1e-12)
    norm = alone.controls.gradient_norm(control, alone.gradient(control))
    assert first["gradient_norm"] == pytest.approx(norm, rel=1e-12)
    sets = ["output.report=true", "optimizer.max_iterations=300"]
    thermoflow("optimize", folder / "case.toml", "--out", folder, "--resume", sets=sets)
    assert summary(folder)["status"] == "converged"
    assert summary(folder)["objective"] < 1e-4
    assert results(folder).start.sizes == {"start_node": 400, "start_component": 3}
    page = (folder / "report.html").read_text()
    assert "The profiles at t = 0.17, against the target." in page
    assert "The x-t diagram with control." in page


def test_small_speeds_get_one_warning(tmp_path):
    sets = (*QUIET, "conservation_law.speeds=[1, 1.68, 5.045]")
    output = thermoflow("simulate", SOD_TUBE, "--out", tmp_path, sets=sets, ranks=2)
    assert output.count("warning: the relaxation speed 1 is below the fastest wave's") == 1
    assert summary(tmp_path)["objective"] == pytest.approx(3.632e-3, rel=0.002)


def test_verify_passes_on_flat_data(tmp_path):
    found = run("verify", MATCH, tmp_path, *QUIET)
    assert found["gradient_order"] >= 1.9
    assert found["gradient_resolution"] <= 2e-3 and found["hessian_resolution"] <= 2e-3
    assert found["message"].startswith("The gradient is right near this control")
    assert not found["warnings"]


def test_a_rank_may_have_fewer_cells_than_its_neighbours_need_as_ghosts(tmp_path):
    sets = (*QUIET, "mesh.cells=5", "optimizer.max_iterations=0")
    one, three = (run("optimize", MATCH, tmp_path / str(n), *sets, ranks=n) for n in (1, 3))
    for key in ("objective", "gradient_norm"):
        assert three[key] == pytest.approx(one[key], rel=1e-12)
    flags = ("simulate", SOD_TUBE, "--out", tmp_path / "few")
    assert "cannot be shared among 3" in thermoflow(
        *flags, sets=["mesh.cells=2"], ranks=3, status=2
    )
