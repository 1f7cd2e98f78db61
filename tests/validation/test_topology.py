"""The pipe bend of Borrvall and Petersson (2003), as a Brinkman topology."""

import pytest
from support import QUIET, ROOT, results, run

pytestmark = pytest.mark.validation

BEND = ROOT / "cases" / "shape" / "pipe_bend_topology.toml"
# From an independent code, whose design is constant in each cell: at the start, and at the optimum
# on 200 cells a side. On 100 cells that optimum is 9.82.
START, OPTIMUM = 122.7, 9.73


def test_the_uniform_start(tmp_path):
    found = run("simulate", BEND, tmp_path, *QUIET)
    print(f"\nstart: {found['terms']['dissipation']:.2f}")
    assert found["terms"]["dissipation"] == pytest.approx(START, rel=0.01)


def test_the_optimum_is_a_straight_pipe_and_has_settled(tmp_path):
    least = []
    for cells in (50, 100):
        found = run("optimize", BEND, tmp_path / str(cells), *QUIET, f"mesh.cells={cells}")
        least.append(found["terms"]["dissipation"])
        print(f"\n{cells} cells: {least[-1]:.4f}, {found['quantities']}, {found['iterations']}")
        assert found["status"] == "converged" and found["constraints_met"]
        assert found["quantities"]["greyness"] < 0.05
    assert least == pytest.approx([OPTIMUM] * 2, rel=0.04)
    assert least[0] == pytest.approx(least[1], rel=0.005)
    design = results(tmp_path / "100")
    fluid, across = design["fluid"].values.ravel(), design["fluid_x"] + design["fluid_y"]
    assert fluid[abs(across.values.ravel() - 0.87) < 0.03].mean() > 0.85
    assert fluid[abs(across.values.ravel() - 0.87) > 0.25].max() < 0.05
