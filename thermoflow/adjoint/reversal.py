"""Follow a checkpoint schedule: forward once, then back through every step."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from checkpoint_schedules import Copy, EndForward, Forward, Move, Reverse, StorageType

from thermoflow.adjoint.plan import Plan
from thermoflow.adjoint.storage import DiskStack

S = TypeVar("S")


class Reversal(Generic[S]):
    """One pass of a schedule over any kind of state: plain, or paired with its tangent."""

    def __init__(self, plan: Plan, disk: DiskStack, advance: Callable[[int, S], S]) -> None:
        self._actions = plan.actions()
        self._advance = advance
        self._disk = disk
        self._memory: dict[int, Any] = {}
        self._ready: dict[int, tuple[S, S]] = {}
        self._state: S

    def forward(self, initial: S, visit: Callable[[int, S], None]) -> None:
        """Take steps 1 to N, showing each new state to `visit`."""
        self._state = initial
        for action in self._actions:
            if isinstance(action, EndForward):
                return
            self._run(action, visit)

    def reverse(self, retreat: Callable[[int, S, S], None]) -> None:
        """Call `retreat(step, before, after)` for steps N to 1, replaying as the schedule says."""
        for action in self._actions:
            match action:
                case Forward():
                    self._run(action, None)
                case Copy() | Move():
                    self._restore(action.n, action.from_storage, free=isinstance(action, Move))
                case Reverse():
                    for index in action:
                        retreat(index + 1, *self._ready.pop(index))

    def _run(self, action: Forward, visit: Callable[[int, S], None] | None) -> None:
        if action.write_ics:
            self._store(action.n0, action.storage, (self._state, None))
        for index in action:
            before, self._state = self._state, self._advance(index + 1, self._state)
            if visit:
                visit(index + 1, self._state)
            if action.write_adj_deps and action.storage == StorageType.WORK:
                self._ready[index] = (before, self._state)
            elif action.write_adj_deps:
                self._store(index, action.storage, (before, self._state))

    def _store(self, index: int, storage: StorageType, snapshot: tuple[S, S | None]) -> None:
        if storage == StorageType.DISK:
            self._disk.push(index, snapshot)
        else:
            self._memory[index] = snapshot

    def _restore(self, index: int, storage: StorageType, free: bool) -> None:
        if storage == StorageType.DISK:
            self._state, after = self._disk.read(index, free)
        else:
            self._state, after = self._memory.pop(index) if free else self._memory[index]
        if after is not None:
            self._ready[index] = (self._state, after)
