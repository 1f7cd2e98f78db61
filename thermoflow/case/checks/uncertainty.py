"""Checks of the controls' priors, and of `[uncertainty]`."""

from collections.abc import Iterator

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.goals import ControlSettings


def priors(case: ParsedCase) -> Iterator[str]:
    for name, control in case.controls.items():
        key = f"controls.{name}"
        if not control.deviation:
            for part in ("correlation_length", "correlation_time", "logarithmic"):
                if getattr(control, part):
                    yield f"{key}.{part}: it belongs to a prior; give `deviation` too, or remove it"
        elif case.on_grid:
            yield f"{key}.deviation: a prior needs finite elements; give a `penalty` in its place"
        else:
            yield from (f"{key}.{problem}" for problem in _prior_problems(case, control))
            others = (*case.objective, *case.constraints, *case.measurements)
            if (term := f"{name}_prior") in others:
                yield f"{key}.deviation: it adds the term {term}; rename the other of that name"


def _prior_problems(case: ParsedCase, control: ControlSettings) -> Iterator[str]:
    if control.on and not control.correlation_length:
        yield "correlation_length: missing; give the distance over which the field may change"
    if control.correlation_length and not control.on:
        yield "correlation_length: the control is uniform in space; remove it, or give `on`"
    is_constant = case.time.steady or control.time == "constant"
    if control.correlation_time and is_constant:
        yield "correlation_time: the control is constant in time; remove it"
    if not (control.correlation_time or is_constant):
        yield (
            "correlation_time: missing; give the time over which the control may change, or "
            'time = "constant"'
        )
    if control.logarithmic and (control.zero_on or control.divergence_free):
        other = "zero_on" if control.zero_on else "divergence_free"
        yield f"logarithmic: it keeps the control positive, which `{other}` cannot; remove one"


def uncertainty(case: ParsedCase) -> Iterator[str]:
    if case.uncertainty is None:
        return
    if case.on_grid:
        yield "uncertainty: error bars need finite elements; remove the table"
        return
    if case.constraints:
        yield "uncertainty: error bars cannot allow for [constraints]; remove one of the two"
    if case.surrogate:
        yield "uncertainty: error bars need the case's own derivatives; remove [surrogate]"
    for name, control in case.controls.items():
        if control.on and not control.deviation:
            yield (
                f"controls.{name}.deviation: missing; the error bars of a field rest on its prior, "
                "so give `deviation` and `correlation_length`"
            )
        if control.divergence_free:
            yield (
                f"controls.{name}.divergence_free: error bars cannot allow for it; remove it, or "
                "[uncertainty]"
            )
    yield from _taken_names(case)


def _taken_names(case: ParsedCase) -> Iterator[str]:
    stored = [*case.controls, *case.series]
    needed = {f"{name}_deviation" for name in (*stored, *case.state_names)}
    needed |= {"map_x", "map_y", "pattern", "pattern_information"}
    for name in sorted(needed.intersection(stored)):
        yield f"uncertainty: results.nc needs the name '{name}' for error bars; rename yours"
