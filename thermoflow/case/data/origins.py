"""What a run takes over from the state of another run, whose field is its initial value."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import isclose
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thermoflow.case.references import names_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.timing.cycle import openings, phase_of_step
from thermoflow.language.expression import Expression
from thermoflow.physics.base.boundary import on_boundaries
from thermoflow.physics.base.feature import Balance
from thermoflow.physics.base.step import boundaries_of


@dataclass(frozen=True)
class Origin:
    """The other run at the moment when ours begins."""

    case: ParsedCase
    step: int
    field: str
    same_mesh: bool
    parts: Mapping[str, Callable[[Any], NDArray[np.float64]]]
    """Some of its state by name. Given a function space, each tells this rank's values there."""

    @property
    def openings(self) -> set[str]:
        return openings(self.case, self._step)

    @property
    def walls_at_rest(self) -> set[str]:
        """The boundaries on which its velocity is plainly zero."""
        features = self.case.features_during(phase_of_step(self.case, self._step))
        return set(boundaries_of(wall for wall in on_boundaries(features) if wall.is_still))

    @property
    def _step(self) -> int:
        """Step 0 of a later beat is the last one of the beat before."""
        return self.step or self.case.time.steps


def before(name: str) -> str:
    """The name of a variable's value one step earlier. No case can give a field such a name."""
    return f"{name} before"


def held_auxiliaries(case: ParsedCase) -> list[str]:
    """The auxiliary unknowns that a state of the case holds, and that another run can take over."""
    held = (u for u in case.auxiliaries.values() if u.steady or not case.time.steady)
    return [unknown.name for unknown in held if unknown.carried]


def parts_to_carry(
    ours: ParsedCase, name: str, theirs: ParsedCase, step: int, same_mesh: bool
) -> list[str]:
    """What our run needs of the other's state at that step, besides the data of this name."""
    field = ours.data[name].field
    assert field
    has_begun = step > 0 or theirs.repeats
    if ours.on_grid or theirs.on_grid or ours.time.steady or not has_begun:
        return []
    initials = [scalar.initial for scalar in ours.scalars.values()]
    if field == "velocity":
        initials = [ours.flow.initial] if ours.flow and ours.flow.initial else []
    if field == "pressure" or not any(name in names_used(ours, value) for value in initials):
        return []

    parts, evolving = [], [field]
    if field == "velocity":
        parts = [part for part in held_auxiliaries(theirs) if part in held_auxiliaries(ours)]
        evolving += [part for part in parts if ours.auxiliaries[part].remembered]
        if ours.has_pressure and theirs.has_pressure:
            parts.append("pressure")
    just_renewed = field in theirs.renewed and step <= 1
    if same_mesh and not just_renewed and _goes_on(ours, theirs):
        parts += map(before, evolving)
    return parts


def _goes_on(ours: ParsedCase, theirs: ParsedCase) -> bool:
    """Whether the other run's earlier level can serve as ours.

    Where the equations change, the rate jumps, and a difference across that jump would cost an
    order of accuracy. A term that varies in time or has a control counts as unchanged: it could
    change in the same way within one run.
    """
    if not ours.time.depth == theirs.time.depth == 2:
        return False
    if not isclose(ours.time.weight, theirs.time.weight) or _fluid(ours) != _fluid(theirs):
        return False
    unshared = set(ours.fields) ^ set(theirs.fields)
    first, second = _terms(ours, unshared), _terms(theirs, unshared)
    return all(
        first[key] == second[key] or None in first[key] | second[key] for key in first | second
    )


def _fluid(case: ParsedCase) -> tuple[float, str] | None:
    return (case.flow.density, case.flow.model) if case.flow else None


def _terms(case: ParsedCase, left_out: set[str]) -> dict[tuple[str, str], set[Expression | None]]:
    """The equations' expressions by key and place, written out. None is one that may vary."""
    varying = {"t", *case.controls, *case.maps}
    found: dict[tuple[str, str], set[Expression | None]] = defaultdict(set)
    for feature in case.features:
        for entry in feature.entries():
            _, *path = entry.key.split(".")
            if ".NAME" in feature.table and not isinstance(feature, Balance):
                path = path[1:]  # Unless it is a field's, a table's own name means nothing.
            if path[-1].startswith("initial") or left_out & set(path):
                continue
            written_out = entry.expression
            while set(written_out.names) & set(case.parameters):
                written_out = written_out.substituted(case.parameters)
            varies = names_used(case, entry.expression) & varying
            for place in entry.on or ("",):
                found[".".join(path), place].add(None if varies else written_out)
    return found
