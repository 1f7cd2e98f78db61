"""The steps at which a case observes its fields."""

from collections.abc import Iterable, Iterator, Mapping

from thermoflow.case.data.frames import Frames
from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.goals import Limit, TermSettings
from thermoflow.case.sections.time import Time


def observed_steps(
    case: ParsedCase, term: TermSettings | Limit, frames: Mapping[str, Frames]
) -> list[int] | None:
    """None for the integral over time."""
    time, when = case.time, term.when
    if when in ("steps", "total") or time.steady:
        return None
    if when == "end":
        return [time.steps]
    if isinstance(when, dict):
        stride = round(when["every"] / time.weight) or 1
        return list(range(stride, time.steps + 1, stride))
    moments = _frame_times(case, term, frames) if when == "frames" else when
    return [round(moment / time.weight) for moment in moments]


def restart_steps(case: ParsedCase, frames: Mapping[str, Frames]) -> list[int]:
    """The steps after which the velocity has its initial value. Most cases have only step 0."""
    if (tracking := case.tracking) and case.controls[tracking.control].time == "pairs":
        return pair_starts(case.time, frames[tracking.frames])
    return [0]


def pair_starts(time: Time, frames: Frames) -> list[int]:
    """The step that ends nearest to the first frame of each pair."""
    return [round(moment / time.weight) for moment in frames.times[frames.pairs]]


def intervals(time: Time, frames: Frames) -> dict[int, float]:
    """The length of each pair's interval, by the step that ends nearest to its middle.

    The last is repeated for as long as the run lasts, which gives the intervals of the forecast.
    """
    moments = frames.times.tolist()
    while (ahead := 2 * moments[-1] - moments[-2]) <= time.at(time.steps) + 1e-4 * time.weight:
        moments.append(ahead)
    firsts = [*frames.pairs, *range(len(frames.times) - 1, len(moments) - 1)]
    spans = (moments[first : first + 2] for first in firsts)
    return {round((a + b) / 2 / time.weight): b - a for a, b in spans}


def misplaced_moments(time: Time, key: str, moments: Iterable[float]) -> Iterator[str]:
    for moment in moments:
        step = moment / time.weight
        if not -1e-4 < step < time.steps + 1e-4 or abs(step - round(step)) > 1e-4:
            yield (
                f"{key}: no step ends at {moment:g}; "
                f"use multiples of {time.step:g} from 0 to {time.end:g}"
            )
            return


def misplaced_frames(case: ParsedCase, frames: Mapping[str, Frames]) -> Iterator[str]:
    time = case.time
    for name, term in case.objective.items():
        if term.when == "frames" and time.step and not time.steady:
            if not (moments := _frame_times(case, term, frames)):
                yield f"objective.{name}.when: it uses no frames in the run; list the times"
            yield from misplaced_moments(time, f"objective.{name}.when", moments)
    if case.tracking:
        times = frames[case.tracking.frames].times
        if len(times) < 2 or times[0] != 0 or times[-1] > time.at(time.steps) * (1 + 1e-9):
            yield "tracking.frames: give two or more, the first at t = 0, the last by time.end"
        elif 2 * time.weight > (shortest := min(times[1:] - times[:-1])) * (1 + 1e-9):
            yield f"time.step: tracking needs two steps a pair; make it {shortest / 2:g} or less"


def _frame_times(
    case: ParsedCase, term: TermSettings | Limit, frames: Mapping[str, Frames]
) -> list[float]:
    """The times of the images that the term uses, directly or through quantities."""
    used, pending = set[str](), [term.integrand or term.value]
    while pending:
        if expression := pending.pop():
            found = names_used(case, expression) - used
            pending += [q.integrand or q.value for n, q in case.quantities.items() if n in found]
            used |= found
    end = case.time.at(case.time.steps) * (1 + 1e-9)
    return sorted(
        {t for n in used & set(frames) for t in frames[n].times.tolist() if 0 <= t <= end}
    )
