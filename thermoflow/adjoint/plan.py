"""Which states are stored for the adjoint, and what that costs in recomputation."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

from checkpoint_schedules import (
    CheckpointAction,
    EndReverse,
    Forward,
    MixedCheckpointSchedule,
    MultistageCheckpointSchedule,
    SingleMemoryStorageSchedule,
    StorageType,
)

from thermoflow.case.sections.settings import Checkpointing
from thermoflow.core.errors import CaseError

# States alive besides the snapshots: the two ends of the step in hand, and two costates.
WORKING_STATES = 4
# The mixed schedule is found by dynamic programming, in steps^2 * snapshots operations.
MIXED_PLANNING_LIMIT = 5e7
# If the snapshots that fit in memory would have a step replayed more often, more go to disk.
MOST_REPLAYS = 4


@dataclass(frozen=True)
class Plan:
    """A checkpoint schedule for so many steps, and the snapshots that it may keep."""

    schedule: str
    steps: int
    snapshots: int = 0
    disk_snapshots: int = 0

    @property
    def states_in_memory(self) -> int:
        if self.schedule == "all":
            return self.steps + 1
        # A mixed snapshot may be a whole step, both ends of it, which then needs no replay.
        return self.snapshots * (2 if self.schedule == "mixed" else 1) + WORKING_STATES

    def actions(self) -> Iterator[CheckpointAction]:
        """The schedule's actions for one reversal. Its step n is the stepper's step n + 1."""
        if self.schedule == "all" or self.steps == 1:
            schedule = SingleMemoryStorageSchedule()
        elif self.schedule == "mixed":
            schedule = MixedCheckpointSchedule(self.steps, self.snapshots, storage=StorageType.RAM)
        else:
            # Griewank and Walther's binomial schedule, as the library's `Revolve` is, but found
            # in closed form instead of from a table of steps^2 entries.
            schedule = MultistageCheckpointSchedule(self.steps, self.snapshots, self.disk_snapshots)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba not available")
            action = next(schedule)
        if schedule.max_n is None:
            schedule.finalize(self.steps)
            action = Forward(0, self.steps, False, True, StorageType.WORK)
        while not isinstance(action, EndReverse):
            yield action
            action = next(schedule)

    def forward_steps(self) -> int:
        """Forward steps in one objective and gradient, the first pass included."""
        if self.schedule in ("all", "mixed") or self.steps == 1:
            return sum(len(action) for action in self.actions() if isinstance(action, Forward))
        snapshots = self.snapshots + self.disk_snapshots
        repeats = 1
        while math.comb(snapshots + repeats, repeats) < self.steps:
            repeats += 1
        return (repeats + 1) * self.steps - math.comb(snapshots + repeats, repeats - 1)

    def describe(self) -> str:
        if self.schedule == "all":
            return "all (every step is stored; no recomputation)"
        disk = f" and {self.disk_snapshots} on disk" if self.disk_snapshots else ""
        extra = self.forward_steps() - self.steps
        return (
            f"{self.schedule} with {self.snapshots} snapshots in memory{disk}; a gradient "
            f"recomputes {extra:,} steps ({extra / self.steps:.2f} forward runs)"
        )


def choose_plan(settings: Checkpointing, steps: int, state_bytes: int, free_bytes: int) -> Plan:
    """The plan that the settings ask for, with whatever they leave open fitted to the memory."""
    budget = free_bytes if settings.memory is None else settings.memory
    room = int(budget // state_bytes)
    schedule = settings.schedule
    if schedule == "auto":
        if settings.disk_snapshots:
            schedule = "disk"
        else:
            schedule = "all" if room > steps and not settings.snapshots else "revolve"
    if schedule == "all":
        plan = Plan(schedule, steps)
    else:
        fitting = (room - WORKING_STATES) // (2 if schedule == "mixed" else 1)
        # With no figure to go by, sqrt(2 steps) is the fewest that replay no step more than twice.
        modest = settings.schedule != "auto" and settings.memory is None
        fitting = min(fitting, math.isqrt(2 * steps)) if modest else fitting
        snapshots = max(1, min(settings.snapshots or fitting, steps - 1))
        on_disk = (settings.disk_snapshots or steps) if schedule == "disk" else 0
        reach = math.comb(snapshots + MOST_REPLAYS, MOST_REPLAYS)
        if schedule != "disk" and not settings.snapshots and reach < steps:
            schedule, on_disk = "disk", math.isqrt(2 * steps) - snapshots
        plan = Plan(schedule, steps, snapshots, max(0, min(on_disk, steps - 1 - snapshots)))
    _check(plan, settings, room, state_bytes)
    return plan


def _check(plan: Plan, settings: Checkpointing, room: int, state_bytes: int) -> None:
    if plan.states_in_memory > room and (settings.memory is not None or plan.schedule == "all"):
        key = "schedule" if settings.memory is None else "memory"
        raise CaseError(
            f"checkpointing.{key}: '{plan.schedule}' needs "
            f"{plan.states_in_memory * state_bytes / 2**20:,.2f} MB for {plan.states_in_memory} "
            f"states, and there is room for {room}; allow more memory, or store fewer snapshots "
            'with schedule = "revolve"'
        )
    if plan.schedule == "mixed" and plan.steps**2 * plan.snapshots > MIXED_PLANNING_LIMIT:
        raise CaseError(
            f"checkpointing.schedule: 'mixed' takes too long to plan for {plan.steps} steps and "
            f"{plan.snapshots} snapshots; use 'revolve'"
        )
