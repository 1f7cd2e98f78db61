"""Tensors, attraction, convective fluxes, masks and periodic boxes with finite elements."""

import numpy as np
import pytest
from support import CASES, CRANK_NICOLSON, last_quantities, make_problem, orders, series, solved

from thermoflow.core.errors import CaseError
from thermoflow.problem.taylor import random_direction, run_taylor_test
from thermoflow.record.control_shares import gather_controls
from thermoflow.record.transfer import carry_controls

COSINE, WAVE, ATTRACTED = (CASES / f"{name}.toml" for name in ("cosine", "wave", "attracted"))
SPLIT = ("time.scheme=splitting", "time.order=2")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param((COSINE, *CRANK_NICOLSON), id="walls"),
        pytest.param((WAVE, *CRANK_NICOLSON), id="wave"),
        pytest.param((WAVE, *SPLIT, "mesh.diagonal=none"), id="split wave on squares"),
        pytest.param((ATTRACTED, *CRANK_NICOLSON), id="attracted"),
    ],
)
def test_second_order(case):
    sizes = ([f"parameters.cells={n}", f"time.step=0.125/{n}"] for n in (8, 16))
    problems = (make_problem(*case, *each) for each in sizes)
    assert orders([each.objective(each.controls.initial) ** 0.5 for each in problems]) >= 1.9


@pytest.mark.mpi
def test_taylor_orders_with_every_coefficient_a_control():
    problem = make_problem(
        WAVE,
        "time={end=0.1, step=0.05, scheme='coupled'}",
        "mesh={shape='rectangle', cells=4, periodic='x', mask='x < 0.25 and y < 0.25'}",
        "scalars.u.diffusivity=[['0.05 * (1 + u^2)', 'c[0]'], ['c[0]', 0.05]]",
        "scalars.u.attraction.v=c[1] * u",
        "scalars.v={diffusivity=0, convective_flux='v^2 * [c[2], 0]', source='u * v', initial='s'}",
        "controls.c={initial=[0.01, 0.02, 0.1]}",
        "controls.s={on='domain', time='constant', initial='1 + sin(2 * pi * x)'}",
        "solver.tolerance=1e-13",
    )
    control = problem.controls.initial
    test = run_taylor_test(problem, control, random_direction(problem, control))
    assert test.order(1) >= 1.9
    assert test.order(2) >= 2.8


def test_a_steep_drift_is_exact_for_a_linear_profile_under_upwinding_and_weak_values():
    """Both add terms that must vanish for the exact solution."""
    found = last_quantities(
        COSINE,
        "time={scheme='steady'}",
        "parameters={cells=3, exact='1 + x + 2 * y'}",
        "scalars.u={diffusivity=[[2e-3, 1e-3], [1e-3, 3e-3]], stabilisation='supg', degree=1}",
        "scalars.u.convective_flux=u * [1 + x, 0.5]",
        "scalars.u.source=2 + x + exact",
        "boundaries.edge.on=['left', 'right', 'bottom', 'top']",
        "boundaries.edge.u={value='exact', nitsche=1e-3}",
    )
    assert found["error"] < 1e-20


@pytest.mark.mpi
def test_a_periodic_channel_has_poiseuilles_flow():
    found = last_quantities(
        """
        mesh = { shape = "box", cells = [3, 2, 3], size = [2, 1, 1], periodic = ["x", "z"] }
        time.scheme = "steady"
        flow = { viscosity = 0.5, force = [1, 0, 0], model = "stokes" }
        boundaries.walls = { on = ["bottom", "top"], velocity = 0 }
        quantities.volume.integrand = 1
        quantities.flow.integrand = "velocity[0]"
        quantities.speed = { value = "velocity[0]", at = [1.9, 0.25, 0.95] }
        """
    )
    assert found == pytest.approx({"volume": 2, "flow": 1 / 3, "speed": 3 / 16})


@pytest.mark.mpi
@pytest.mark.parametrize("method", [(), CRANK_NICOLSON], ids=["lattice", "elements"])
def test_a_mask_leaves_the_same_shape_to_both_methods(method):
    problem = make_problem(
        COSINE,
        *method,
        "mesh={shape='rectangle', cells=8, periodic='x', mask='x < 0.25 and y > 0.5'}",
        "mesh.boundaries.ledge=wall and n[1] > 0",
    )
    sizes = {name: problem.domain.size([name]) for name in problem.domain.places.boundaries}
    assert sizes == pytest.approx({"bottom": 1, "top": 0.75, "wall": 1, "ledge": 0.25})
    assert problem.domain.size(None) == pytest.approx(0.875)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [(), CRANK_NICOLSON], ids=["lattice", "elements"])
@pytest.mark.parametrize("truth", ["lattice_boltzmann", "coupled"])
def test_data_come_from_a_run_by_either_method(method, truth):
    changes = f"parameters.cells=24, time.scheme='{truth}', time.rule='crank_nicolson'"
    problem = make_problem(
        COSINE,
        "time={end='1/16', step='1/256', scheme='lattice_boltzmann'}",
        *method,
        f"data.seen={{field='u', changes={{{changes}}}}}",
        "quantities.error.integrand=(seen - exact)^2",
    )
    found = series(problem)
    assert 0 < (found["error"] / found["size"]).max() < 0.01**2


@pytest.mark.mpi
@pytest.mark.parametrize("first", [(), CRANK_NICOLSON], ids=["lattice", "elements"])
def test_a_periodic_control_is_carried_to_the_other_method(first):
    shared = ("controls.f={on='domain', time='constant', initial='wave'}", "scalars.u.source=f")
    second = () if first else CRANK_NICOLSON
    source, target = (
        make_problem(WAVE, "parameters.cells=32", *shared, *m) for m in (first, second)
    )
    carried = carry_controls(source, source.controls.initial, target)
    assert target.controls.typical(carried - target.controls.initial) < 0.04
    for stored in gather_controls(source, source.controls.initial).values():
        corners = stored.points[stored.cells]
        assert np.ptp(corners, axis=1).max() == pytest.approx(1 / 32)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["scalars.u.diffusivity=[[1, 2], [2, 1]]"], "u.diffusivity: .* not positive definite"),
        (["scalars.u.diffusivity=[[1, 0.1], [0.2, 1]]"], "u.diffusivity: .* not symmetric"),
        (["scalars.u.diffusivity=[1, 2]"], "u.diffusivity: expected a number or a 2 by 2 tensor"),
        (["scalars.u.diffusivity=0.1 * u"], "u.diffusivity: for the initial fields it is negative"),
        (["scalars.u.attraction.vv=1"], "attraction.vv: there is no other scalar 'vv'"),
        (["scalars.u.attraction.u=1"], "attraction.u: that is negative diffusion"),
        (["scalars.u.initial=log(x - 0.5)"], "u is not finite near"),
        (["boundaries.b={on='left', u=0}"], "boundaries.b.on: mesh.periodic joins 'left'"),
        (["mesh.periodic='z'"], "mesh.periodic: a 2D mesh has no z"),
        (["mesh.mask=x > -1"], "mesh.mask: it holds in every cell"),
        (["mesh.mask=x"], "mesh.mask: expected a condition"),
        (["mesh.grading=2"], "mesh.grading: the lattice has cells of one size"),
        (["mesh.cells=2", *CRANK_NICOLSON], "mesh.periodic: finite elements need 3 cells"),
        (["lattice.rates=2"], "lattice.rates: .* between 0 and 2"),
        (["lattice.rates=[1, 1]"], "lattice.rates: give one number"),
        (["flow.viscosity=1"], "flow: the lattice solves no flow"),
        (["quantities.q={value='u', at=[3, 0.5]}", "mesh.periodic=[]"], "q.at: .* is outside"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(CaseError, match=message):
        solved(WAVE, *changes)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [(), CRANK_NICOLSON], ids=["lattice", "elements"])
def test_smoothing_damps_a_wave_in_the_gradient_as_helmholtzs_equation_does(method):
    control = "controls.f={on='domain', time=2, initial='cos(pi * x) * cos(2 * pi * y)'}"
    controls = make_problem(COSINE, *method, control, "scalars.u.source=f").controls
    scaled = controls.initial * controls.mass**0.5
    kept = controls.dot(controls.smooth(scaled, 0.3), scaled) / controls.dot(scaled, scaled)
    assert kept == pytest.approx(1 / (1 + 0.3**2 * 5 * np.pi**2), rel=0.015)
