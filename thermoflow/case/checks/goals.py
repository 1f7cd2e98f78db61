"""Checks of what a case measures and seeks: its quantities, constraints and controls."""

from collections.abc import Iterator

import numpy as np

from thermoflow.case.references import measured
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.moments import misplaced_moments
from thermoflow.case.totals import curve, total
from thermoflow.core.errors import suggest
from thermoflow.language.expression import ExpressionError
from thermoflow.language.names import DOMAIN


def constraints(case: ParsedCase) -> Iterator[str]:
    for name, limit in case.constraints.items():
        key, lower, upper = f"constraints.{name}", limit.lower, limit.upper
        if case.on_grid:
            yield f"{key}: constraints need finite elements; make it a term of the objective"
        if (limit.equals is None) == (lower is None and upper is None):
            yield f"{key}: give either `equals`, or `lower`, `upper` or both"
        elif isinstance(lower, float) and isinstance(upper, float) and lower > upper:
            yield f"{key}.lower: it exceeds `upper`; swap them"
        if name in case.objective or name in case.penalties():
            yield f"{key}: the objective has a term of that name; rename one"
        if limit.when == "frames":
            yield f"{key}.when: list the times"
        if isinstance(limit.when, list | dict) and case.time.step and case.time.end:
            moments = limit.when if isinstance(limit.when, list) else limit.when.values()
            yield from misplaced_moments(case.time, f"{key}.when", moments)
        if limit.when == "total" and case.optimizer.step_rule == "gauss_newton":
            yield f'optimizer.step_rule: {key} needs "line_search"; choose that'
        if case.continuation.stages and "start" in (limit.equals, lower, upper):
            yield f'{key}: each stage of a continuation has another "start"; give a number'
        if case.continuation.weight or case.continuation.fit:
            yield f"{key}: it cannot hold while a weight or a `fit` is sought; remove one of them"


def controls(case: ParsedCase) -> Iterator[str]:
    for name, control in case.controls.items():
        key = f"controls.{name}"
        for part in ("zero_on", "gradient_penalty", "fractional_penalty"):
            if getattr(control, part) and not control.on:
                yield f"{key}.{part}: the control is uniform in space; give it `on`"
        if control.prior and not (control.penalties or control.deviation):
            yield (
                f"{key}.prior: only penalties draw the control toward it, or a `deviation`; give "
                "one, or remove it"
            )
        if control.rate_penalty and (control.time == "constant" or case.time.steady):
            yield f"{key}.rate_penalty: the control is constant in time; remove it"
        if control.divergence_free and (control.on != [DOMAIN] or not case.flow):
            yield f'{key}.divergence_free: it needs [flow], and on = "domain"'
        if control.divergence_free and (control.lower or control.upper):
            yield f"{key}.divergence_free: it cannot hold together with bounds; remove those"


def quantities(case: ParsedCase) -> Iterator[str]:
    for name, settings in case.quantities.items():
        other, others = settings.compare, set(case.series) - {name}
        if other is not None and other not in others:
            cure = suggest(other, sorted(others))
            yield f"quantities.{name}.compare: there is no other quantity '{other}'; {cure}"
    for key, quantity in measured(case).items():
        if (quantity.integrand is None) == (quantity.value is None):
            yield f"{key}: give either `integrand` or `value`"
        elif quantity.integrand and quantity.at:
            yield f"{key}.at: a probe takes `value`, not `integrand`"
        elif quantity.value and quantity.on:
            yield f"{key}.on: an integral takes `integrand`, not `value`"


def totals(case: ParsedCase) -> Iterator[str]:
    series = {name: np.ones(3) for name in case.series}
    for name in case.totals:
        try:
            total(case, name, series)
        except ExpressionError as error:
            yield f"totals.{name}: {error}"


def units(case: ParsedCase) -> Iterator[str]:
    names = [*case.shown, *case.controls, *case.series, *case.totals, *case.constraints]
    names += ["length", "time", "velocity", "vorticity", "pressure", "wall_shear"]
    names = list(dict.fromkeys([*names, *case.output.derived]))
    for name in case.output.units:
        if name not in names:
            yield f"output.units.{name}: the case has nothing of that name; {suggest(name, names)}"


def plots(case: ParsedCase) -> Iterator[str]:
    series = {name: np.ones(3) for name in ("t", *case.series)}
    for title, plot in case.output.plots.items():
        expressions = {f"y.{name}": value for name, value in plot.y.items()} | {"x": plot.x}
        for key, expression in expressions.items():
            try:
                if expression:
                    curve(case, expression, series)
            except ExpressionError as error:
                yield f"output.plots.{title}.{key}: {error}"
