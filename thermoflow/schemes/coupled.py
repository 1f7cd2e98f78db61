"""The coupled scheme: all fields at once, by BDF1, BDF2, Crank-Nicolson or at steady state.

Convection is implicit, or linearly implicit: the convecting velocity, and the fields in the
viscosity and diffusivities, are then extrapolated from earlier steps.
"""

from collections.abc import Mapping

from thermoflow.schemes.equations import Equations
from thermoflow.schemes.levels import Kind, Levels, Rate
from thermoflow.schemes.model import Fields, Model
from thermoflow.schemes.presets import is_direct
from thermoflow.schemes.scheme import Scheme
from thermoflow.schemes.stage import Stage


def coupled_scheme(model: Model) -> Scheme:
    evolving = {name: each.function for name, each in model.fields.items() if name != "pressure"}
    levels = Levels(model, list(evolving))

    def stages(kind: Kind, phase: str | None) -> list[Stage]:
        rates = {name: levels.rate(name, new, kind) for name, new in evolving.items()}
        acting = {name: levels.acting(name, new, kind) for name, new in evolving.items()}
        lags = model.case.time.convection == "linearly_implicit"
        earlier = levels.extrapolated(kind) if lags else {}
        return _stages(model, Equations(model, phase, kind.midway), rates, acting, earlier)

    return Scheme(model, stages, levels.history, list(model.fields.values()))


def steady_scheme(model: Model) -> Scheme:
    """One step, for which the initial values are only Newton's first guess."""

    def stages(_: Kind, phase: str | None) -> list[Stage]:
        return _stages(model, Equations(model, phase), {}, {}, {})

    return Scheme(model, stages, {}, list(model.fields.values()))


def _stages(
    model: Model, given: Equations, rates: Mapping[str, Rate], acting: Fields, earlier: Fields
) -> list[Stage]:
    fields = {name: acting.get(name, each.function) for name, each in model.fields.items()}
    lagged, equations, componentwise = {**fields, **earlier}, {}, None
    for name, unknown in model.fields.items():
        if name == "pressure":
            equations[unknown] = given.continuity(rates.get("velocity"), fields, lagged)
        elif name == "velocity":
            equations[unknown], componentwise = given.momentum(
                unknown, rates.get(name), fields, lagged
            )
        else:
            equations[unknown] = given.scalar(name, rates.get(name), fields, lagged)

    # A scalar that nothing else feels is solved afterward: the same answer, from smaller factors.
    # Iterations gain nothing by that, and a user's PETSc options are meant for the whole system.
    case, later = model.case, list[Stage]()
    size = sum(each.space.dim() for each in equations)
    separable = is_direct(case, model.domain.dimension, size) and not case.solver.options
    for name in reversed(case.scalars if separable and len(equations) > 1 else {}):
        unknown = model.fields[name]
        others = [
            term for each, terms in equations.items() if each is not unknown for term in terms
        ]
        if others and not any(unknown in model.workspace.inputs(term) for term in others):
            own = {unknown: equations.pop(unknown)}
            later.insert(0, Stage(name, own, given.constraints(name, unknown), steady=not rates))
    together = Stage(
        "coupled",
        equations,
        [each for unknown in equations for each in given.constraints(unknown.name, unknown)],
        pressure=model.fields.get("pressure"),
        floating=given.floating_pressure,
        steady=not rates,
        componentwise=componentwise,
    )
    return [together, *later]
