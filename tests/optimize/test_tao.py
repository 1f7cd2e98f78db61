"""TAO does the optimising, takes the user's options, and is kept from its own faults."""

import numpy as np
import pytest
from support import CASES, continued, make_problem, optimise

from thermoflow.core.errors import CaseError
from thermoflow.optimize import methods
from thermoflow.optimize.verdict import judge
from thermoflow.problem.solver_doubts import new_solver_doubts

pytestmark = pytest.mark.xdist_group("optimizers")

TANK = CASES / "tank.toml"
UNIFORM = (TANK, "controls.supply={}", "parameters.wanted=sin(3 * t)", "time.step=1/8")


def test_one_solver_takes_all_steps_and_keeps_its_own_pairs(capfd, monkeypatch):
    replays, replay = [], methods.QuasiNewton._replay
    monkeypatch.setattr(
        methods.QuasiNewton, "_replay", lambda own, points: replay(own, replays.append(1) or points)
    )
    problem = make_problem(*UNIFORM, "optimizer.options={tao_monitor=true, tao_view=true}")
    history = optimise(problem).history
    printed = capfd.readouterr().out
    assert printed.count("type: bqnls") == 1 and len(replays) == 1
    assert printed.count("Function value") == len(history) > 5
    assert not new_solver_doubts(problem)


@pytest.mark.mpi
def test_the_steps_are_those_of_bfgs():
    """With exact searches on a quadratic, BFGS takes at most as many steps as it has unknowns."""
    exact = "optimizer.options={tao_ls_gtol=1e-6}"
    history = optimise(make_problem(*UNIFORM, exact)).history
    assert len(history) - 1 <= 8 and history[-1].gradient_norm < 1e-7 * history[0].gradient_norm


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ("tao_max_it=2", "iteration_limit", 2),
        ("tao_gatol=1e3", "converged", 0),
        ("'-tao_gttol'=0.99", "converged", 1),
    ],
)
def test_the_user_s_criteria_end_a_solve(options, status, iterations):
    search = continued(make_problem(*UNIFORM, f"optimizer.options={{{options}}}"))
    assert (judge(search, {}, "").status, len(search.history) - 1) == (status, iterations)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *(("lbfgs", kind) for kind in methods.QuasiNewton.types[1:]),
        *(("newton_cg", kind) for kind in methods.NewtonCG.types[1:]),
    ],
)
def test_tao_s_other_methods_keep_to_the_bounds(method, kind):
    bounded = (*UNIFORM, "controls.supply.upper=2", f"optimizer.method={method}")
    expected = optimise(make_problem(*bounded)).control
    other = (f"optimizer.options.tao_type={kind}", "optimizer.tolerance=1e-5")
    assert expected.max() == 2
    assert optimise(make_problem(*bounded, *other)).control == pytest.approx(expected, abs=5e-3)


@pytest.mark.mpi
def test_mistakes_in_the_options_are_named():
    for option, complaint in {
        "tao_type='lmvm'": "tao_type: .*did you mean 'blmvm'",
        "tao_ls_gtol='tight'": "tao_ls_gtol: TAO refuses 'tight'",
    }.items():
        with pytest.raises(CaseError, match=rf"^optimizer\.options\.{complaint}"):
            continued(make_problem(*UNIFORM, f"optimizer.options={{{option}}}"))
    continued(problem := make_problem(*UNIFORM, "optimizer.options.tao_ls_typ='armijo'"))
    (doubt,) = new_solver_doubts(problem)
    assert doubt.kind == "unused_option" and "did you mean 'tao_ls_type'" in doubt.message


@pytest.mark.mpi
def test_the_trust_region_grows_on_a_quadratic_beside_a_bound():
    """The model is exact, so each step to the region's edge must earn TAO's largest factor, 4."""
    problem = make_problem(
        *UNIFORM,
        "objective.tracking.integrand=(supply - 100 * (t - 0.2))^2",
        "controls.supply.lower=0",
        "optimizer={method='newton_cg', options.tao_trust0=0.1}",
    )
    steps = np.array([iteration.step for iteration in optimise(problem).history[1:]])
    assert steps[:5] == pytest.approx(0.1 * 4.0 ** np.arange(5))


def test_newton_never_accepts_a_trial_whose_solve_failed():
    """Beside so large an objective, any change is within a loose solver's error."""
    search = continued(
        make_problem(
            *(TANK, "controls.supply={time='constant'}", "solver.tolerance=1e-4"),
            "scalars.level.source=-log(1 - supply)",
            "objective.tracking={integrand='1e6 + 0.5 * (level - 3)^2', when='end'}",
            "optimizer={method='newton_cg', tolerance=1e-3}",
        )
    )
    assert any(iteration.shortened for iteration in search.history)
    assert search.state.control == pytest.approx([1 - np.exp(-3)], abs=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("sign", ["+", "-"])
def test_a_trial_that_overshoots_into_ripples_does_not_end_the_search(sign):
    """Near a minimum that is far above zero, the first trial is long. Out there, the objective
    has slopes like those of a chaotic flow, of which one sign or the other points outward.
    """
    bowl = f"1000 + (feed - 1)^2 {sign} where(feed > 5, sin(1e60 * feed), 0)"
    sets = ("controls.feed={time='constant', initial=0.99}", f"objective.bowl.value='{bowl}'")
    problem = make_problem(CASES / "vat.toml", *sets, "optimizer.tolerance=1e-3")
    assert optimise(problem).control == pytest.approx(1, abs=1e-4)
