"""Checks that hold for every feature, and the features' own."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from thermoflow.case.checks.equations import APART, needs_coupling
from thermoflow.case.references import uses
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import suggest
from thermoflow.language import numeric
from thermoflow.language.expression import ExpressionError
from thermoflow.physics.base.boundary import BoundaryFeature, on_boundaries
from thermoflow.physics.base.feature import Feature, Need
from thermoflow.physics.registry import FEATURES

Dropped = Sequence[tuple[str | int, ...]]
"""The paths of the keys that were taken out of a case because their values were invalid."""


def signs(case: ParsedCase) -> Iterator[str]:
    """Constant values that have not the sign which their keys need."""
    for use in uses(case):
        if use.sign:
            with suppress(ExpressionError):
                value = numeric.constant(use.expression, case.parameters)
                if isinstance(value, float) and not use.sign.admits(value):
                    yield f"{use.key}: must be {use.sign.value}, not {value:g}"


def conditions(case: ParsedCase, lost_names: set[str]) -> Iterator[str]:
    """Each condition must be on a field of the case, and of one kind that suits it."""
    fields = [field for field in case.fields if field != "pressure"]
    for (_, name, field), _ in case.tables_at(BoundaryFeature.table):
        key = f"boundaries.{name}.{field}"
        kinds = _kinds(case, name, field)
        if field == "pressure":
            yield f'{key}: set a pressure p as velocity = {{ traction = "-p * n" }}'
        elif field not in fields and field not in lost_names:
            yield f"{key}: unknown key; {suggest(field, ['on', 'during', *fields])}"
        elif len(kinds) > 1 or not all(kind.suits(field) for kind in kinds):
            choices = " or ".join(f"{{ {switch} = ... }}" for switch in _switches(field))
            yield f"{key}: give either a value or {choices}"


def empty_conditions(case: ParsedCase) -> Iterator[str]:
    for (_, name, field), _ in case.tables_at(BoundaryFeature.table):
        if not _kinds(case, name, field):
            yield f"boundaries.{name}.{field}: empty; give a value, a flux or a traction"


def stray_keys(case: ParsedCase, dropped: Dropped) -> Iterator[str]:
    """Keys that stand without the one that switches their feature on."""
    for table in dict.fromkeys(feature.table for feature in FEATURES):
        sharing = [feature for feature in FEATURES if feature.table == table]
        for path, keys in case.tables_at(table):
            for name in () if _is_damaged(path, dropped) else sorted(keys.model_fields_set):
                owners = [f for f in sharing if name in f.declared_keys().model_fields]
                if not any(f.is_in(keys) or f.switch in (None, name) for f in owners):
                    switches = " or ".join(f"`{owner.switch}`" for owner in owners)
                    problem = f"{owners[0].relation} {switches}; give one, or remove it"
                    yield f"{'.'.join(path)}.{name}: {problem}"


def own_problems(case: ParsedCase, dropped: Dropped) -> Iterator[str]:
    """What the features find, short of what could follow from a dropped key."""
    if not any(len(path) == 1 or (len(path) == 2 and path[0] == "scalars") for path in dropped):
        for feature in _well_placed(case):
            if not _is_damaged(feature.path, dropped):
                yield from feature.problems()


def unmet_needs(case: ParsedCase) -> Iterator[str]:
    """What the features ask of a scheme that the case's own cannot give."""
    for feature in _well_placed(case):
        for key, need in feature.needs():
            if problem := _refusal(case, feature, need):
                yield f"{key}: {problem}"


def _refusal(case: ParsedCase, feature: Feature, need: Need) -> str | None:
    time = case.time
    if need is Need.WEAK_FORM:
        # A flow on a grid is refused as a whole, by that grid's own checks.
        lacking = case.on_grid and not case.flow
        return f"a grid has no weak form; {feature.cure_on_grids}" if lacking else None
    if need is Need.COUPLING:
        return needs_coupling(case) if time.scheme in APART else None
    if need is Need.STABLE_PRESSURE:
        return f'{needs_coupling(case)} or "projection"' if time.scheme == "splitting" else None
    if need is Need.HISTORY:
        return (
            'a steady flow cannot have it; set time.scheme = "projection"' if time.steady else None
        )
    if need is Need.BACKWARD_DIFFERENCES:
        fits = time.scheme in ("coupled", "projection") and time.rule == "bdf" and not case.tracking
        return (
            None if fits else 'it needs time.scheme = "coupled" or "projection", and rule = "bdf"'
        )
    in_time = ("coupled",) if need is Need.TIME else ("coupled", "projection")
    fits = time.scheme in in_time or (time.steady and need is not Need.TIME)
    if fits and time.rule == "bdf" and case.has_pressure and not case.tracking:
        return None
    schemes = " or ".join(f'"{scheme}"' for scheme in in_time)
    return f'it needs a flow with a pressure, time.scheme = {schemes} and rule = "bdf"'


def _well_placed(case: ParsedCase) -> Iterator[Feature]:
    """All features but the conditions on something that is no field."""
    fields = set(case.fields) - {"pressure"}
    for feature in case.features:
        if not isinstance(feature, BoundaryFeature) or (feature.field in fields and not case.law):
            yield feature


def _kinds(case: ParsedCase, table: str, field: str) -> list[BoundaryFeature]:
    """The features that make a condition what it is. A sound one has one."""
    return [f for f in on_boundaries(case.features, field) if f.name == table and f.kind]


def _switches(field: str) -> list[str]:
    """The keys that make a condition on a field, other than its value."""
    suited = (f for f in FEATURES if issubclass(f, BoundaryFeature) and f.suits(field))
    return [feature.switch for feature in suited if feature.switch and feature.switch != "value"]


def _is_damaged(path: tuple[str, ...], dropped: Dropped) -> bool:
    return any(location[: len(path)] == path for location in dropped)
