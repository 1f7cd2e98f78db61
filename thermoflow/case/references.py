"""Where a case's expressions are, and which names each of them may use."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.goals import Measured
from thermoflow.language.expression import Expression
from thermoflow.language.names import BUILT_IN, CELL_SIZE, TEST
from thermoflow.language.scopes import (
    DERIVED,
    STATE,
    NameKind,
    Occurrence,
    Scope,
    Shape,
    Sign,
    Uses,
)

_UNIFORM = Scope(NameKind.TIME, "a control without `on` is uniform in space")
_FIXED = Scope(NameKind.TIME | NameKind.POSITION, "it can use position and time")
_TOTAL = Scope(NameKind.QUANTITIES, "a total can use quantities")


@dataclass(frozen=True)
class Use:
    """An expression in its place, with the names that it uses and those that it may use."""

    key: str
    expression: Expression
    scope: Scope
    shape: Shape
    sign: Sign | None
    on: tuple[str, ...]
    names: set[str]
    """Those that it uses, directly or through others."""
    allowed: frozenset[str]
    """Those that it may use, besides the ones that stand for expressions."""


def definitions(case: ParsedCase) -> dict[str, Expression]:
    """The parameters, and those of the features' names that the case has no use of its own for.

    A quantity hides none, since an integrand cannot mean a quantity.
    """
    taken = case.own_names
    offered = {
        name: expression
        for feature in case.features
        for name, expression in feature.definitions().items()
        if name not in taken
    }
    return offered | case.parameters


def names_used(case: ParsedCase, expression: Expression) -> set[str]:
    """All names that an expression uses, directly or through others.

    Data and phases use `t`, and regions use `x`.
    """
    found = _names_and_time(case, expression)
    return found | {"x"} if _regions_among(case, found) else found


def regions_used(case: ParsedCase) -> list[str]:
    """The names in its expressions that stand for regions. Any other meaning hides a region's.

    A file's regions are not known until it is read, so with one these are all the names that have
    no other meaning, and that stand where position may.
    """
    if not (case.mesh.regions or case.mesh.file):
        return []
    placed, uniform = set[str](), set[str]()
    for entry in (*_entries(case), *_output_entries(case)):
        names = placed if NameKind.POSITION in entry.uses.scope.symbols else uniform
        names |= entry.expression.reach(case.parameters)
    in_parameters = {name for value in case.parameters.values() for name in value.names}
    return sorted(_regions_among(case, placed | (in_parameters - uniform)))


def _regions_among(case: ParsedCase, names: set[str]) -> set[str]:
    found = names if case.mesh.file else names & case.mesh.regions.keys()
    if found:
        found = found - {*BUILT_IN, CELL_SIZE, *case.fields, *case.own_names, *case.quantities}
    if found:
        tested = [TEST] if has_test_function(case) else []
        found = found - {*tested, *definitions(case), *case.unknowns, *case.maps}
    return found


def has_test_function(case: ParsedCase) -> bool:
    entries = (entry for feature in case.features for entry in feature.entries())
    return any(NameKind.TEST_FUNCTION in entry.uses.scope.symbols for entry in entries)


def _names_and_time(case: ParsedCase, expression: Expression) -> set[str]:
    found = expression.reach(definitions(case))
    still = {name for name, data in case.data.items() if data.at is not None or data.along}
    timed = {*case.signals, *case.maps} - still
    return found | {"t"} if found & timed else found


def with_derived_quantities(case: ParsedCase) -> ParsedCase:
    """The case as a function of quantities sees it: those that are such count as parameters."""
    derived = {name: q.value for name, q in case.quantities.items() if q.value and not q.at}
    return without_fields(case).model_copy(update={"parameters": case.parameters | derived})


def without_fields(case: ParsedCase) -> ParsedCase:
    """A copy in which the names that the equations and the regions define mean nothing."""
    mesh = case.mesh.model_copy(update={"file": None, "regions": {}})
    return case.model_copy(update={"flow": None, "conservation_law": None, "mesh": mesh})


def uses(case: ParsedCase) -> Iterator[Use]:
    """Every expression of the problem but the parameters, which are judged where they are used."""
    return _uses(case, _entries(case))


def output_uses(case: ParsedCase) -> Iterator[Use]:
    """The expressions that are only written as fields. Nothing that is solved depends on them."""
    return _uses(case, _output_entries(case))


def all_uses(case: ParsedCase) -> Iterator[Use]:
    """Those of the problem and those of the output."""
    return _uses(case, (*_entries(case), *_output_entries(case)))


def _uses(case: ParsedCase, entries: Iterable[Occurrence]) -> Iterator[Use]:
    flowless, symbols = without_fields(case), _symbols(case)
    for entry in entries:
        scope = entry.uses.scope
        yield Use(
            entry.key,
            entry.expression,
            scope,
            entry.uses.shape,
            entry.uses.sign,
            entry.on,
            names=_names_and_time(flowless if scope.of_quantities else case, entry.expression),
            allowed=frozenset({"pi"}).union(*(symbols[kind] for kind in scope.symbols)),
        )


def felt_states(case: ParsedCase) -> list[str]:
    """The states that the fields' equations use, or a quantity that some rate uses."""
    if not (laws := case.evolutions):
        return []
    others = (feature for feature in case.features if not feature.evolution)
    expressions = [entry.expression for feature in others for entry in feature.entries()]
    for name in quantities_in_equations(case):
        quantity = case.quantities[name]
        expressions += filter(None, [quantity.value if quantity.at else quantity.integrand])
    defined = definitions(case)
    used = {name for expression in expressions for name in expression.reach(defined)}
    return [law.name for law in laws if law.name in used]


def quantities_in_equations(case: ParsedCase) -> set[str]:
    """Those that the states' rates use, directly or through others."""
    formulas = with_derived_quantities(case).parameters
    used = {name for law in case.evolutions for name in law.rate.reach(formulas)}
    return used & set(case.quantities)


def _entries(case: ParsedCase) -> Iterator[Occurrence]:
    for feature in case.features:
        yield from feature.entries()
    for name, control in case.controls.items():
        limits = Uses(_FIXED if control.on else _UNIFORM, Shape.ANY)
        for part in ("initial", "lower", "upper", "prior"):
            if value := getattr(control, part):
                yield Occurrence(f"controls.{name}.{part}", value, limits, tuple(control.on or ()))
    for key, quantity in measured(case).items():
        if quantity.integrand:
            on = tuple(quantity.on or ())
            yield Occurrence(f"{key}.integrand", quantity.integrand, Uses(STATE), on)
        if quantity.value:
            yield Occurrence(
                f"{key}.value", quantity.value, Uses(STATE if quantity.at else DERIVED)
            )
    for name, formula in case.totals.items():
        yield Occurrence(f"totals.{name}", formula, Uses(_TOTAL))


def _output_entries(case: ParsedCase) -> Iterator[Occurrence]:
    for name, formula in case.output.derived.items():
        yield Occurrence(f"output.derived.{name}", formula, Uses(STATE, Shape.DRAWN))


def _symbols(case: ParsedCase) -> dict[NameKind, list[str]]:
    """The case's names of each kind."""
    return {
        NameKind.TIME: ["t", *case.signals],
        NameKind.POSITION: [*"xyz", "n", CELL_SIZE, *case.maps, *regions_used(case)],
        NameKind.UNIFORM_CONTROLS: [n for n, control in case.controls.items() if not control.on],
        NameKind.CONTROLS: list(case.controls),
        NameKind.UNKNOWNS: case.state_names,
        NameKind.TEST_FUNCTION: [TEST],
        NameKind.QUANTITIES: case.series,
        NameKind.STATES: [law.name for law in case.evolutions],
        NameKind.UNIFORM_UNKNOWNS: [
            n for n, u in case.auxiliaries.items() if u.is_number and u.public
        ],
    }


def measured(case: ParsedCase) -> dict[str, Measured]:
    """Quantities, objective terms and constraints by their keys."""
    return {
        **{f"quantities.{name}": quantity for name, quantity in case.quantities.items()},
        **{f"objective.{name}": term for name, term in case.objective.items()},
        **{f"constraints.{name}": limit for name, limit in case.constraints.items()},
    }
