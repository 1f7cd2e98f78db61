"""The sweeps, on a stepper that is small enough to differentiate by hand."""

import weakref

import numpy as np
import pytest
from mpi4py import MPI

from thermoflow.adjoint.plan import Plan, choose_plan
from thermoflow.adjoint.sweeps import Sweeps
from thermoflow.case.sections.settings import Checkpointing
from thermoflow.core.errors import InputError, ThermoflowError


class Growth:
    """u_0 = 1 and u_n = m u_(n-1), with J = sum u_n = sum m^n. The direction is 1."""

    state_size = 1

    def __init__(self, steps, rate):
        self.steps, self.rate = steps, rate
        self.gradient = self.product = self.advances = self.most_alive = 0
        self._states = weakref.WeakValueDictionary()

    def advance(self, step, before):
        self.advances += step > 0
        self._states[self.advances] = after = self.rate * before if step else np.ones(1)
        self.most_alive = max(self.most_alive, len(self._states))
        return after

    def cost(self, step, after):
        return after

    def tangent(self, step, before, after):
        return before[0] + self.rate * before[1]

    def adjoint(self, step, before, after, costate):
        self.gradient += (costate + 1) @ before
        return self.rate * (costate + 1)

    def second_adjoint(self, step, before, after, costate, gauss_newton):
        self.product += costate[1] @ before[0] + (costate[0] + 1) @ before[1]
        return self.rate * (costate[0] + 1), self.rate * costate[1] + costate[0] + 1


def plan_for(steps, free=10**9, **settings):
    return choose_plan(Checkpointing(**settings), steps, 1024, free)


@pytest.mark.parametrize("steps", [1, 2, 3, 7, 40])
@pytest.mark.parametrize("snapshots", [1, 3, 50])
@pytest.mark.parametrize("schedule", ["all", "revolve", "mixed", "disk"])
def test_derivatives_recomputation_and_storage(schedule, snapshots, steps, tmp_path):
    plan = plan_for(steps, schedule=schedule, snapshots=snapshots, disk_snapshots=2)
    stepper, powers = Growth(steps, 0.9), np.arange(steps + 1)
    sweeps = Sweeps(stepper, plan, MPI.COMM_SELF)
    sweeps.directory = tmp_path
    assert sweeps.forward() == pytest.approx(sum(0.9**powers))
    sweeps.adjoint()
    assert stepper.gradient == pytest.approx(sum(powers * 0.9 ** (powers - 1.0)))
    assert stepper.advances == plan.forward_steps()
    assert stepper.most_alive <= plan.states_in_memory
    sweeps.second_adjoint(gauss_newton=False)
    assert stepper.product == pytest.approx(sum(powers * (powers - 1) * 0.9 ** (powers - 2.0)))
    assert not list(tmp_path.iterdir())


def test_revolve_is_griewank_and_walthers():
    """Their example: 10 steps and 3 snapshots take 15 steps besides one for each reversal."""
    assert Plan("revolve", 10, 3).forward_steps() == 15 + 10


def test_auto_stores_everything_if_it_fits_and_else_as_much_as_does():
    assert plan_for(100, free=101 * 1024).schedule == "all"
    for plan in (plan_for(100, free=30 * 1024), plan_for(100, memory="30 kB")):
        assert (plan.schedule, plan.states_in_memory) == ("revolve", 30)
    assert plan_for(100, snapshots=5) == Plan("revolve", 100, 5)
    assert plan_for(100, schedule="mixed", memory="30 kB").states_in_memory == 30
    spilled = plan_for(100, schedule="disk", memory="30 kB")
    assert (spilled.states_in_memory, spilled.forward_steps()) == (30, 199)


@pytest.mark.parametrize("schedule", ["auto", "revolve", "mixed"])
@pytest.mark.parametrize("states", [0, 6, 9])
def test_tight_memory_spills_to_disk_and_keeps_the_cost_linear(schedule, states):
    plan = plan_for(1000, free=states * 1024, schedule=schedule)
    assert plan.schedule == "disk" and plan.states_in_memory <= max(states, 5)
    assert plan.forward_steps() <= 3 * 1000 and "on disk" in plan.describe()
    assert plan_for(1000, free=states * 1024, snapshots=1).forward_steps() == 1000 * 1001 // 2


def test_a_budget_that_nothing_fits_is_refused():
    with pytest.raises(InputError, match=r"checkpointing\.memory"):
        plan_for(100, memory="2 kB")


def test_a_folder_that_takes_no_snapshots_is_named(tmp_path):
    sweeps = Sweeps(Growth(9, 0.9), Plan("disk", 9, 1, 3), MPI.COMM_SELF)
    (tmp_path / "file").touch()
    sweeps.directory = tmp_path / "file" / "folder"
    with pytest.raises(ThermoflowError, match=r"cannot store a snapshot in .*folder"):
        sweeps.forward()
