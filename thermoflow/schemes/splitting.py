"""The splitting scheme of Song, Yuan and Yue (2022): each scalar, then momentum, then projection.

    (c - c_old)/dt + u_old.grad c - div(k grad c) = s
    (w - u_old)/dt + (u_old.grad) w - nu Lap w + grad p_old = f(c)
    (u - w)/dt + grad(p - p_old) = 0,   div u = 0

The projection is a saddle-point problem that keeps the whole velocity condition, their (3.6).
At second order the differences are BDF2 and u_old is extrapolated to the new time.
"""

import firedrake as fd

from thermoflow.physics import flow, transport
from thermoflow.schemes.levels import Levels
from thermoflow.schemes.model import Fields, Model
from thermoflow.schemes.stage import Scheme, Stage
from thermoflow.schemes.variables import Variable


def splitting_scheme(model: Model) -> Scheme:
    levels = Levels(model, list(model.fields))
    tentative = model.like(model.fields["velocity"], "tentative") if model.case.flow else None
    programs = [[model.initial_stage()]]
    for order in levels.orders:
        fields = levels.extrapolated(order)
        stages = []
        for name in model.case.scalars:
            # A scalar sees its own new value, and those of the scalars listed before it.
            unknown = model.fields[name]
            fields[name] = unknown.function
            terms = model.scalar_terms(name, levels.rate(name, unknown.function, order), fields)
            stages.append(Stage(name, {unknown: terms}, model.constraints(name, unknown)))
        if tentative:
            stages.append(_momentum(model, levels, order, tentative, fields))
            stages.append(_projection(model, levels, order, tentative, fields))
        programs.append(stages)
    return Scheme(programs, levels.history)


def _momentum(model: Model, levels: Levels, order: int, unknown: Variable, fields: Fields) -> Stage:
    assert model.case.flow
    rate = levels.rate("velocity", unknown.function, order)
    terms = model.momentum_terms(unknown.function, rate, fields, advecting=fields["velocity"])
    component = None
    if model.components_decouple:
        stand_in = model.workspace.variable(model.space(), "component")
        rate = levels.leading_weight(order) * stand_in.function
        viscosity = model.case.flow.viscosity
        component = (stand_in, model.operator_terms(stand_in.function, rate, viscosity, fields))
    constraints = model.constraints("velocity", unknown)
    return Stage("momentum", {unknown: terms}, constraints, component=component)


def _projection(
    model: Model, levels: Levels, order: int, tentative: Variable, fields: Fields
) -> Stage:
    velocity, pressure = model.fields["velocity"], model.fields["pressure"]
    test = fd.TestFunction(velocity.space)
    rate = levels.leading_weight(order) * (velocity.function - tentative.function)
    terms = [
        transport.rate_term(rate, test) * model.dx,
        flow.pressure_term(pressure.function - fields["pressure"], test) * model.dx,
    ]
    return Stage(
        "projection",
        {velocity: terms, pressure: model.continuity_terms()},
        model.constraints("velocity", velocity),
        pressure=pressure,
        floating=model.floating_pressure,
    )
