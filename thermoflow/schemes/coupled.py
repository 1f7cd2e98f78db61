"""The coupled scheme: all fields at once, by BDF1, BDF2 or at steady state.

Convection is implicit, or linearly implicit: the convecting velocity, and the fields in the
viscosity and diffusivities, are then extrapolated from earlier steps.
"""

from collections.abc import Mapping

from thermoflow.schemes.equations import Equations, Rate
from thermoflow.schemes.levels import Levels
from thermoflow.schemes.model import Fields, Model
from thermoflow.schemes.stage import Scheme, Stage


def coupled_scheme(model: Model) -> Scheme:
    evolving = [name for name in model.fields if name != "pressure"]
    levels = Levels(model, evolving)

    def stages(order: int, phase: str | None) -> list[Stage]:
        rates = {name: levels.rate(name, model.fields[name].function, order) for name in evolving}
        lags = model.case.time.convection == "linearly_implicit"
        return [_stage(model, phase, rates, levels.extrapolated(order) if lags else {})]

    return Scheme(model.case, model.initial_stage(), stages, levels.history)


def steady_scheme(model: Model) -> Scheme:
    """One step, for which the initial values are only Newton's first guess."""
    return Scheme(model.case, model.initial_stage(), lambda _, p: [_stage(model, p, {}, {})], {})


def _stage(model: Model, phase: str | None, rates: Mapping[str, Rate], earlier: Fields) -> Stage:
    fields = {name: each.function for name, each in model.fields.items()}
    lagged, given = {**fields, **earlier}, Equations(model, phase)
    equations, constraints, componentwise = {}, [], None
    for name, unknown in model.fields.items():
        if name == "pressure":
            equations[unknown] = given.continuity()
        elif name == "velocity":
            equations[unknown], componentwise = given.momentum(
                unknown, rates.get(name), fields, lagged
            )
        else:
            equations[unknown] = given.scalar(name, rates.get(name), fields, lagged)
        constraints += given.constraints(name, unknown)
    return Stage(
        "coupled",
        equations,
        constraints,
        pressure=model.fields.get("pressure"),
        floating=given.floating_pressure,
        steady=not rates,
        componentwise=componentwise,
    )
