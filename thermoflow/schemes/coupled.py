"""The coupled scheme: all fields at once and fully implicit, by BDF1, BDF2 or at steady state."""

from collections.abc import Mapping

from ufl.classes import Expr

from thermoflow.schemes.levels import Levels
from thermoflow.schemes.model import Model
from thermoflow.schemes.stage import Scheme, Stage


def coupled_scheme(model: Model) -> Scheme:
    evolving = [name for name in model.fields if name != "pressure"]
    levels = Levels(model, evolving)
    programs = [[model.initial_stage()]]
    for order in levels.orders:
        rates = {name: levels.rate(name, model.fields[name].function, order) for name in evolving}
        programs.append([_stage(model, rates)])
    return Scheme(programs, levels.history)


def steady_scheme(model: Model) -> Scheme:
    """One step, for which the initial values are only Newton's first guess."""
    return Scheme([[model.initial_stage()], [_stage(model, {})]], {})


def _stage(model: Model, rates: Mapping[str, Expr]) -> Stage:
    fields = {name: each.function for name, each in model.fields.items()}
    equations, constraints = {}, []
    for name, unknown in model.fields.items():
        if name == "pressure":
            equations[unknown] = model.continuity_terms()
        elif name == "velocity":
            velocity = unknown.function
            equations[unknown] = model.momentum_terms(velocity, rates.get(name), fields, velocity)
        else:
            equations[unknown] = model.scalar_terms(name, rates.get(name), fields)
        constraints += model.constraints(name, unknown)
    return Stage(
        "coupled",
        equations,
        constraints,
        pressure=model.fields.get("pressure"),
        floating=model.floating_pressure,
        steady=not rates,
    )
