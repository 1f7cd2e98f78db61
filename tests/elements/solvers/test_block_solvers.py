"""Both iterative presets solve every model as factors do, and are what they say they are."""

import re

import numpy as np
import pytest
from chamber import CHAMBER, assert_taylor_orders
from features import EJECTING, SETTINGS, VARIANTS
from support import HEATED_CAVITY, PINWHEEL, PUMP_3D, SMALL, last_quantities, make_problem, solved

from thermoflow.core.errors import SolveError
from thermoflow.elements.solvers import presets
from thermoflow.problem.solver_doubts import new_solver_doubts

pytestmark = pytest.mark.xdist_group("beats")

COUPLED = ("time.scheme=coupled", "time.convection=linearly_implicit", "solver.tolerance=1e-11")
STOKES = (*COUPLED, "flow.model=stokes")
OUTLET = "boundaries.outlet_open.velocity={resistance=1, compliance=0.5, distal_resistance=2}"
MEMBRANE = "boundaries.lid.velocity={tension=20, surface_density=0.1}"
WEAK = "boundaries.floor.velocity={value=[0, 'stroke'], nitsche=0.05, robin=0.01}"
MODELS = {
    "outlet": (*STOKES, OUTLET),
    "membrane": (*STOKES, MEMBRANE),
    "weak value": (*STOKES, WEAK),
    "equal order": (*COUPLED, "flow.elements=equal_order", "flow.stabilisation=supg"),
    "together": (*STOKES, OUTLET, MEMBRANE, WEAK),
}
HEATED = (PINWHEEL, *SMALL, "controls.heat_flux.initial=0.03*(2*x-1)*(1+y)", "time.scheme=coupled")


def derivatives(problem):
    """Of one uniform control, so they can be compared across partitions."""
    control = problem.controls.initial
    first, second = problem.gradient(control), problem.hessian_product(control, control)
    return [
        problem.objective(control),
        *(problem.controls.dot(d, control) for d in (first, second)),
    ]


def forbid_factors(monkeypatch):
    monkeypatch.setattr(
        "thermoflow.elements.solvers.assembled_jacobian.choose_preset",
        lambda settings, stage, *more: (
            pytest.fail("the flow is assembled whole")
            if stage.pressure
            else presets.choose_preset(settings, stage, *more)
        ),
    )


@pytest.mark.mpi
@pytest.mark.parametrize("model", MODELS.values(), ids=list(MODELS))
def test_iterations_give_the_derivatives_that_factors_give(model, monkeypatch):
    expected = derivatives(make_problem(CHAMBER, *model, "solver.preset=direct"))
    forbid_factors(monkeypatch)
    for preset in ("blocks", "fieldsplit"):
        problem = make_problem(CHAMBER, *model, f"solver.preset={preset}")
        assert derivatives(problem) == pytest.approx(expected, rel=1e-7)
        assert problem.iterations.most < 60 and not new_solver_doubts(problem)


def test_equal_order_elements_take_few_iterations_in_a_fast_flow():
    """Their stabilisation changes with each step. The preconditioner must keep up with it."""
    ejecting = (*SETTINGS, *EJECTING, "objective.swirl.value=enstrophy")
    problem = make_problem(PUMP_3D, *ejecting, *VARIANTS["equal order"], "mesh.spacing=0.06")
    problem.gradient(problem.controls.initial)
    assert problem.iterations.most <= 30


@pytest.mark.mpi
@pytest.mark.parametrize("preset", ["direct", "blocks"])
def test_taylor_orders_through_an_outlet_s_numbers(preset):
    """The control sets the outlet's values, and the objective and a probe read its pressure."""
    load = "{resistance='1 + push^2', compliance='0.5 * push', distal_resistance=2}"
    problem = make_problem(
        *(CHAMBER, *STOKES, f"solver={{preset='{preset}', tolerance=1e-13}}"),
        f"boundaries.outlet_open.velocity={load}",
        "quantities.gauge={value='outlet_open_pressure * pressure', at=[0.9, 0.4]}",
        "objective.swirl.value=outlet_open_pressure^2 + gauge",
    )
    assert_taylor_orders(problem)
    assert problem.comm.allreduce(problem.values_of("outlet_open_pressure").size) == 1


@pytest.mark.parametrize("preset", ["direct", "blocks", "fieldsplit"])
@pytest.mark.parametrize("resistance", [1e-3, 1e6])
def test_two_outlets_share_a_flow_by_their_resistances(preset, resistance):
    """By symmetry, the fluid's own resistance is the same toward either. A free run measures it."""

    def flow_to_the_right(right, left):
        outlets = {"right": right, "left": left}
        return last_quantities(
            "mesh = { shape = 'rectangle', cells = 4, diagonal = 'none' }\n"
            "time.scheme = 'steady'\nflow = { viscosity = 1, model = 'stokes' }",
            f"solver={{preset='{preset}', tolerance=1e-12}}",
            "boundaries.wall={on='top', velocity=0}",
            "boundaries.feed={on='bottom', velocity.flow_rate=1}",
            *(f"boundaries.to_{n}={{on='{n}', velocity={keys}}}" for n, keys in outlets.items()),
            "quantities.flow={integrand='outflow', on='right'}",
        )["flow"]

    own = 1 / (flow_to_the_right("{traction=0}", "{traction=[1, 0]}") - 0.5)
    found = flow_to_the_right(f"{{resistance={resistance}}}", f"{{resistance={3 * resistance}}}")
    assert found == pytest.approx((own / 2 + 3 * resistance) / (own + 4 * resistance), rel=1e-7)


def test_the_field_split_is_petsc_s_and_nests_the_scalars(capfd):
    inner = "fieldsplit_fields_fieldsplit_temperature_pc_type='sor'"
    options = f"{{ksp_view=true, {inner}, fieldsplit_pressure_pc_type='icc'}}"
    steady = (HEATED_CAVITY, "mesh.cells=4", "parameters.rayleigh=1e3")
    problem = solved(*steady, "solver.preset=fieldsplit", f"solver.options={options}")
    view = capfd.readouterr().out
    types = dict(re.findall(r"PC Object: \(thermoflow_\d+_(\w*)\).*\n\s+type: (\w+)", view))
    assert types[""] == types["fieldsplit_fields_"] == "fieldsplit"
    assert types["fieldsplit_fields_fieldsplit_temperature_"] == "sor"
    assert types["fieldsplit_pressure_"] == "icc"
    assert "FieldSplit with Schur preconditioner" in view and "type: nest" in view
    assert problem.quantities.values() == pytest.approx(last_quantities(*steady), rel=1e-8)
    assert not new_solver_doubts(problem, ended=True)


@pytest.mark.mpi
@pytest.mark.parametrize(
    "options",
    [
        "pc_fieldsplit_schur_fact_type='full', fieldsplit_fields_ksp_type='gmres'",
        "fieldsplit_fields_pc_type='lu', fieldsplit_pressure_pc_type='lu'",
        "fieldsplit_fields_fieldsplit_velocity_pc_type='lu', "
        "fieldsplit_fields_pc_fieldsplit_type='additive'",
        "pc_fieldsplit_schur_precondition='selfp'",
    ],
    ids=["inner iterations", "one for all fields", "inner split", "one matrix"],
)
def test_options_reach_the_blocks_forward_and_transposed(options):
    expected = derivatives(make_problem(*HEATED, "solver.preset=direct"))
    problem = make_problem(*HEATED, "solver.preset=fieldsplit", f"solver.options={{{options}}}")
    assert derivatives(problem) == pytest.approx(expected, rel=1e-7)
    assert not new_solver_doubts(problem, ended=True)


@pytest.mark.mpi
def test_a_failure_names_the_stage_the_block_and_the_cure():
    problem = make_problem(*HEATED, "solver={preset='blocks', options.ksp_max_it=1}", COUPLED[1])
    place = r"coupled stage.*MAX_IT.* the (velocity|pressure|temperature) block; change or remove"
    with pytest.raises(SolveError, match=place):
        problem.objective(problem.controls.initial)


@pytest.mark.mpi
def test_factors_take_over_from_blocks_that_were_not_asked_for(monkeypatch):
    expected = derivatives(make_problem(CHAMBER, *MODELS["outlet"]))
    monkeypatch.setitem(presets.EARLY_LIMIT, 2, 0)
    problem = make_problem(CHAMBER, *MODELS["outlet"], "solver.options.ksp_max_it=2")
    assert np.allclose(derivatives(problem), expected, rtol=1e-8, atol=0)
    assert [doubt.kind for doubt in new_solver_doubts(problem)] == ["solver_fallback"]
