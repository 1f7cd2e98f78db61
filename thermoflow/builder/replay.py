"""Taking another run's steps once more, for the frames that a case wants of it."""

from collections.abc import Iterator
from dataclasses import dataclass

from thermoflow.builder.other_run import OtherRun
from thermoflow.core.arrays import Array
from thermoflow.problem.problem import DiscreteProblem


@dataclass(frozen=True)
class Moment:
    """A run's state after a step of the last of so many beats."""

    step: int
    state: Array
    beats: int


def replay(
    other: OtherRun, problem: DiscreteProblem, control: Array, known: Moment | None = None
) -> Iterator[Moment]:
    """Each step up to the last that lacks a frame, from the start or from a known moment."""
    last = max(other.missing)
    if known:
        problem.repeat(known.beats)
        steps = problem.simulate(control, known.step + 1, known.state)
    else:
        problem.count_beats(control, settling=False)
        steps = problem.simulate(control)
    for step, state in steps:
        other.take(step, problem)
        yield Moment(step, state, problem.beats)
        if step == last:
            return


def replay_from_start(other: OtherRun, problem: DiscreteProblem) -> None:
    """Take the missing frames from a whole new run.

    For a caller that reads no folder, and so can give the run only its initial controls.
    """
    assert not (other.folder and problem.case.controls)
    for _ in replay(other, problem, problem.controls.initial):
        pass
