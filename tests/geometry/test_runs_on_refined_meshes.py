"""Whole runs with `mesh.refine`."""

import numpy as np
import pytest
from chamber import assert_taylor_orders
from support import QUIET, SOD_TUBE, load_case, make_problem, results, thermoflow

from thermoflow.builder.build import build_domain

PLATE = """
time = { end = 1, step = 0.5 }
scalars.heat = { diffusivity = 0.5, source = "supply - heat^3" }
boundaries.rim = { on = "wall", heat = 0 }
controls.supply = { on = "domain", initial = "1 + x" }
objective.miss.value = "miss"
quantities.miss.integrand = "(heat - x * y)^2"
optimizer.tolerance = 0

[mesh]
shape = "parts"
spacing = 0.6
refine = 1
parts.plate = { ball = [0, 0], radius = 1 }
"""


@pytest.fixture
def plate(tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    return tmp_path / "plate.toml"


@pytest.mark.mpi
def test_taylor_orders_on_a_fitted_mesh():
    assert_taylor_orders(make_problem(PLATE))


def test_a_run_stops_on_two_ranks_and_resumes_on_three(plate, tmp_path):
    for name, stops in {"whole": [(4, 1)], "parts": [(2, 2), (4, 3)]}.items():
        for iterations, ranks in stops:
            sets = (*QUIET, f"optimizer.max_iterations={iterations}")
            folder = tmp_path / name
            said = thermoflow(
                "optimize", plate, "--out", folder, "--resume", sets=sets, ranks=ranks
            )
    assert "Resuming after iteration 2" in said
    whole, parts = results(tmp_path / "whole"), results(tmp_path / "parts")
    for name in whole.data_vars:
        assert np.abs(parts[name] - whole[name]).max() <= 1e-6 * np.abs(whole[name]).max()


def test_a_continuation_goes_from_the_coarse_mesh_to_the_fine_one(plate, tmp_path):
    stages = "continuation.stages=[{mesh.refine=0}, {mesh.refine=1}]"
    sets = (*QUIET, "optimizer.max_iterations=2")
    thermoflow("optimize", plate, "--out", tmp_path / "staged", sets=(*sets, stages))
    thermoflow("optimize", plate, "--out", tmp_path / "direct", sets=sets)
    staged, direct = results(tmp_path / "staged"), results(tmp_path / "direct")
    assert staged["supply"].shape == direct["supply"].shape
    assert staged["objective"][-1] < direct["objective"][-1]


def test_the_mesh_command_saves_the_coarse_mesh_and_keeps_the_key(plate, tmp_path):
    said = thermoflow("mesh", plate, "--out", tmp_path / "plate.h5")
    line = said.strip().splitlines()[-1]
    assert line.endswith(", refine = 1 }")
    saved, made = (build_domain(load_case(plate, *sets)) for sets in ([line], []))
    assert f"Wrote {made.cell_count // 4} cells" in said
    assert saved.size(None) == pytest.approx(made.size(None), rel=1e-13)


def test_on_a_grid_it_gives_the_cells_and_the_step_of_a_finer_one():
    refined = load_case(SOD_TUBE, "mesh.cells=10", "mesh.refine=2")
    direct = load_case(SOD_TUBE, "mesh.cells=40")
    assert build_domain(refined).cell_count == 40
    assert refined.case.time.step == direct.case.time.step
