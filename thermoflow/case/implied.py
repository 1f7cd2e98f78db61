"""The entries that features and `[shape]` add to other tables of their case."""

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.boundaries import Boundary
from thermoflow.case.sections.composed import keys_of
from thermoflow.case.sections.goals import Measured
from thermoflow.case.sections.shape import SHAPE
from thermoflow.language.expression import Expression


def with_implied(case: ParsedCase) -> ParsedCase:
    """The case as if those entries had been written. Its own parameters take precedence."""
    parameters: dict[str, Expression] = {}
    scalars, states, boundaries = {}, {}, {}
    for implied in (feature.implied() for feature in case.features):
        parameters.update(implied.parameters)
        for name, keys in implied.scalars.items():
            scalars[name] = keys_of("scalars.NAME").model_construct(**keys)
        for name, keys in implied.states.items():
            states[name] = keys_of("states.NAME").model_construct(**keys)
        for name, keys in implied.boundaries.items():
            boundaries[name] = Boundary.model_validate(keys)
    changes = {
        "parameters": parameters | case.parameters,
        "scalars": case.scalars | scalars,
        "states": case.states | states,
        "boundaries": case.boundaries | boundaries,
        "controls": ({SHAPE: case.shape.control} if case.shape else {}) | case.controls,
    }
    adds = parameters or scalars or boundaries or case.shape
    return _with_placed_integrands(case.model_copy(update=changes) if adds else case)


def _with_placed_integrands(case: ParsedCase) -> ParsedCase:
    """The case with each integrand as the features mean it on its own boundaries or interfaces."""
    if not (features := [feature for feature in case.features if feature.flux_shifts()]):
        return case

    def placed(integral: Measured) -> Measured:
        if not (integral.integrand and integral.on):
            return integral
        integrand = integral.integrand
        for feature in features:
            integrand = feature.on_surface(integrand, integral.on)
        return integral.model_copy(update={"integrand": integrand})

    tables = ("quantities", "objective", "constraints")
    return case.model_copy(
        update={
            table: {name: placed(integral) for name, integral in getattr(case, table).items()}
            for table in tables
        }
    )


def with_written_keys(problem: str, written: ParsedCase) -> str:
    """A message in which the places of an implied table go by the key that the user wrote."""
    for feature in written.features:
        for name in feature.implied().boundaries:
            problem = problem.replace(f"boundaries.{name}.on", name)
    return problem.replace(f"controls.{SHAPE}:", f"{SHAPE}:") if _adds_shape(written) else problem


def _adds_shape(written: ParsedCase) -> bool:
    return written.shape is not None and SHAPE not in written.controls
