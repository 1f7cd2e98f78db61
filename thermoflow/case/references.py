"""Where a case's expressions are, and which names each of them may use."""

from collections.abc import Iterator
from dataclasses import dataclass

from thermoflow.case.expression import Expression
from thermoflow.case.schema import Case, Quantity

BUILT_IN = (*"xyz", "t", "n", "pi")


@dataclass(frozen=True)
class Scope:
    """The names that an expression may use besides parameters, and that rule in words."""

    names: frozenset[str]
    rule: str


@dataclass(frozen=True)
class Use:
    """An expression in its place. `vector` is None where either kind of value will do."""

    key: str
    expression: Expression
    scope: Scope
    vector: bool | None = False
    on: tuple[str, ...] = ()


def names_used(case: Case, expression: Expression) -> set[str]:
    """All names that an expression uses, directly or through parameters."""
    found: set[str] = set()
    pending = expression.names
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending += case.parameters[name].names if name in case.parameters else []
    return found


def with_derived_quantities(case: Case) -> Case:
    """The case with each quantity that is a function of others also defined as a parameter."""
    derived = {name: q.value for name, q in case.quantities.items() if q.value and not q.at}
    return case.model_copy(update={"parameters": case.parameters | derived})


def uses(case: Case) -> Iterator[Use]:
    """Every expression of the case but the parameters, which are judged where they are used."""

    def use(
        key: str,
        given: Expression | None,
        scope: Scope,
        vector: bool | None = False,
        on: list[str] | None = None,
    ) -> list[Use]:
        return [Use(key, given, scope, vector, tuple(on or ()))] if given else []

    known = frozenset(BUILT_IN)
    uniform = [name for name, control in case.controls.items() if not control.on]
    position = Scope(frozenset({*"xyz", "pi"}), "it can use position only")
    time = Scope(frozenset({"t", "pi"}), "a control without `on` is uniform in space")
    fixed = Scope(known, "it can use position and time")
    initial = Scope(known | {*case.controls}, "an initial value can use position and controls")
    prescribed = Scope(initial.names, "a value cannot depend on fields, but a flux or traction can")
    state = Scope(initial.names | {*case.fields}, "it can use position, time, controls and fields")
    derived = Scope(
        time.names | {*case.quantities, *uniform},
        "a value without `at` can use quantities, time and uniform controls",
    )

    for name, test in case.mesh.boundaries.items():
        yield from use(f"mesh.boundaries.{name}", test, position)
    if case.flow:
        yield from use("flow.viscosity", case.flow.viscosity, state)
        yield from use("flow.force", case.flow.force, state, True)
        yield from use("flow.initial", case.flow.initial, initial, True)
    for name, scalar in case.scalars.items():
        yield from use(f"scalars.{name}.diffusivity", scalar.diffusivity, state)
        yield from use(f"scalars.{name}.source", scalar.source, state)
        yield from use(f"scalars.{name}.initial", scalar.initial, initial)
    for name, boundary in case.boundaries.items():
        for field, condition in boundary.conditions.items():
            key, on = f"boundaries.{name}.{field}", boundary.on
            yield from use(key, condition.value, prescribed, field == "velocity", on)
            yield from use(f"{key}.flux", condition.flux, state, False, on)
            yield from use(f"{key}.traction", condition.traction, state, True, on)
    for name, control in case.controls.items():
        for part in ("initial", "lower", "upper"):
            scope = fixed if control.on else time
            yield from use(
                f"controls.{name}.{part}", getattr(control, part), scope, None, control.on
            )
    for key, quantity in measured(case).items():
        yield from use(f"{key}.integrand", quantity.integrand, state, False, quantity.on)
        yield from use(f"{key}.value", quantity.value, state if quantity.at else derived)


def measured(case: Case) -> dict[str, Quantity]:
    """Quantities and objective terms by their keys."""
    return {
        **{f"quantities.{name}": quantity for name, quantity in case.quantities.items()},
        **{f"objective.{name}": term for name, term in case.objective.items()},
    }
