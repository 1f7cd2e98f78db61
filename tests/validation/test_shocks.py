"""Yohana and Banda's four control problems, by both models at both orders."""

import numpy as np
import pytest
from support import MATCH, make_problem, optimise, run

pytestmark = pytest.mark.validation

# The objective between the exact solutions of the first guess and the truth.
EXACT = {1: 0.1557, 2: 0.2668, 3: 0.2780, 4: 0.0401}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("relaxation", ["jin_xin", "two_velocities"])
@pytest.mark.parametrize("number", EXACT)
def test_the_target_is_met(number, relaxation, order):
    for cells in (200, 400, 800):
        changes = (f"conservation_law.relaxation={relaxation}", f"conservation_law.order={order}")
        case = MATCH.with_name(f"match_{number}.toml")
        history = optimise(make_problem(case, *changes, f"mesh.cells={cells}")).history
        values = np.array([each.objective for each in history])
        print("found", number, relaxation, order, cells, values[[0, -1]], len(values) - 1)
        assert (np.diff(values) < 0).all()
        if cells == 400:
            assert values[0] == pytest.approx(EXACT[number], rel=0.15)
            assert values[-1] < 1e-4


@pytest.mark.parametrize("number", EXACT)
def test_the_bundled_case_converges(tmp_path, number):
    found = run("optimize", MATCH.with_name(f"match_{number}.toml"), tmp_path)
    print(f"{number}: {found['iterations']} iterations in {found['seconds']['total']:.1f} s")
    assert (found["status"], found["objective"] < 1e-4) == ("converged", True)
