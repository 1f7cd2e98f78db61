"""A solve is as accurate as was asked, or it says that it is not."""

import re

import numpy as np
import pytest
from firedrake.petsc import PETSc
from scipy import sparse
from support import last_quantities, solved

from thermoflow.core.errors import SolveError
from thermoflow.linalg.krylov import ROOM, IterationCount, Krylov, LinearSystem
from thermoflow.linalg.preset import Preset
from thermoflow.problem.solver_doubts import new_solver_doubts

# A uniform scalar, so that its steady state is the root of its source.
ROOT = """
mesh = { shape = "rectangle", size = [1, 1], cells = 2 }
time.scheme = "steady"
scalars.c = { diffusivity = 1, initial = 2, source = "1 - c^2" }
quantities.error.integrand = "c - 1"
solver.tolerance = 1e-12
"""


def root(*overrides):
    """The error, and the warnings."""
    problem = solved(ROOT, *overrides)
    messages = [doubt.message for doubt in new_solver_doubts(problem)]
    return abs(problem.quantities.values()["error"]), messages


@pytest.mark.mpi
def test_slow_convergence_goes_on_to_the_tolerance():
    """Each damped correction leaves 0.6 of the error."""
    damped = "{ksp_type='richardson', pc_type='lu', ksp_richardson_scale=0.4, ksp_rtol=0.7}"
    error, messages = root(f"solver.options={damped}", "scalars.c.initial=1 + 1e-5")
    assert error < 2e-12
    assert not any("Newton" in message for message in messages)


@pytest.mark.mpi
def test_a_stall_at_round_off_passes_unremarked():
    """So large a diffusivity leaves round-off far above the tolerance."""
    error, messages = root("scalars.c.diffusivity=1e4", "solver.tolerance=1e-20")
    assert error < 1e-9 and messages == []


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("source", "cause"),
    [("1 - c + where(c > 1, -2e-8, 2e-8)", "jump or kink"), ("(1 - c) * abs(1 - c)", "round-off")],
    ids=["no root", "double root"],
)
def test_any_other_stall_tells_the_accuracy_reached(source, cause):
    error, messages = root(f"scalars.c.source={source}")
    stated = float(re.search(r"stalled at a relative error of about (\S+),", messages[0])[1])
    assert cause in messages[0]
    assert stated / 30 < error < stated * 30


@pytest.mark.mpi
def test_a_failure_shows_the_residuals():
    """The source starts at 5, and the nine hat functions' integrals have the norm 0.377."""
    newton = r"Newton.*over 3 iteration\(s\): c 1\.9e\+00 (\d\.\de[+-]\d+[ ;]){2}"
    in_time = r"pseudo-time.*step\(s\): c 1\.9e\+00 \.\.\. (\d\.\de[+-]\d+[ ;]){3}"
    with pytest.raises(SolveError, match=f"{newton}.*{in_time}"):
        root("scalars.c.source=1 + c^2", "scalars.c.degree=1")


@pytest.mark.parametrize("options", ["{}", "{ksp_converged_reason=''}"])
def test_unstable_incomplete_factors_pass_off_no_wrong_answer(options):
    """BiCGStab finds its preconditioned residual small here, while the true one is 100 |b|."""
    swirl = """
        mesh = { shape = "rectangle", size = [1, 1], cells = 24 }
        time = { end = 10, step = 10, scheme = "coupled" }
        scalars.c = { diffusivity = 1e-4, initial = "x", velocity = ["(0.5-y)*(1+t)", "x-0.5"] }
        quantities.square.integrand = "c^2"
    """
    expected = last_quantities(swirl, "solver.preset=direct")
    assert last_quantities(swirl, f"solver.options={options}") == pytest.approx(expected, rel=1e-8)


@pytest.mark.mpi
@pytest.mark.parametrize("options", ["{}", "{mat_mumps_icntl_14=100}"], ids=["Cholesky", "MUMPS"])
def test_a_flow_that_nothing_holds_has_no_steady_state(options):
    adrift = """
        mesh = { shape = "rectangle", size = [1, 1], cells = 3 }
        time.scheme = "steady"
        flow = { viscosity = 1, model = "stokes", force = [1, 0] }
        boundaries.all = { on = ["left", "right", "top", "bottom"], velocity.traction = 0 }
    """
    with pytest.raises(SolveError, match=r"singular|DIVERGED_PC"):
        solved(adrift, f"solver.options={options}")


@pytest.mark.mpi
def test_factors_get_the_room_that_their_pivoting_needs():
    """A diagonal of round-off delays every pivot, for which MUMPS's analysis has left no room."""
    side = 60
    line = sparse.diags([1.0, 1.0], [-1, 1], (side, side))
    whole = sparse.csr_array(sparse.kronsum(line, 1.7 * line) + 1e-12 * sparse.eye(side**2))
    matrix = PETSc.Mat().createAIJ(whole.shape)
    own = slice(*matrix.getOwnershipRange())
    matrix.setPreallocationCSR((whole[own].indptr, whole[own].indices, whole[own].data))
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}
    system = LinearSystem(matrix, matrix, lambda _: None, lambda _: "")
    solver = Krylov(system, Preset(options | {ROOM: 1}, setup_cost=1), IterationCount())
    exact = np.sin(np.arange(side**2))
    solver.solve((whole @ exact)[own], found := 0 * exact[own], 1e-8, transpose=False)
    assert found == pytest.approx(exact[own], abs=1e-6)
    assert solver._preset.options[ROOM] > 1
