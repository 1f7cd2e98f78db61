"""The stages that end a step, once all its equations are solved."""

from collections.abc import Iterator, Sequence
from itertools import groupby, zip_longest

import ufl

from thermoflow.elements.forms.stage import (
    AnyStage,
    NumberIntegral,
    NumberStage,
    Prescription,
    Stage,
)
from thermoflow.elements.forms.variables import Variable
from thermoflow.elements.model.conditions import Conditions
from thermoflow.elements.model.step import ElementStep
from thermoflow.physics.base.unknowns import Round, Tally


def closing_stages(conditions: Conditions, step: ElementStep) -> Iterator[AnyStage]:
    """Features of one kind take each round together, and so in one pass over the mesh."""
    for _, alike in groupby(step.features, type):
        for rounds in zip_longest(*(feature.closing(step) for feature in alike), fillvalue=()):
            yield from _stages(conditions, step, [entry for own in rounds for entry in own])


def accumulating_stages(conditions: Conditions, step: ElementStep) -> Sequence[AnyStage]:
    updates = [update for feature in step.features for update in feature.accumulations(step)]
    return _stages(conditions, step, updates)


def _stages(conditions: Conditions, step: ElementStep, entries: Round) -> Sequence[AnyStage]:
    values: list[Prescription | NumberIntegral] = []
    numbers = {}
    for entry in entries:
        unknown = step.discretisation.unknowns[entry.name]
        if isinstance(entry, Tally):
            values.append(NumberIntegral(unknown, [entry.integral]))
        elif step.case.unknowns[entry.name].is_number:
            numbers[unknown] = unknown.function - entry.value
        else:
            nodes = step.domain.nodal_measure(entry.on, unknown.space)
            values.append(Prescription(unknown, step.moved(entry.value), nodes))
            values += conditions.prescriptions(step.features, entry.name)
    unknowns: dict[Variable, list[ufl.Form]] = {value.unknown: [] for value in values}
    name = " and ".join(entry.name for entry in entries)
    return [Stage(name, unknowns, values), NumberStage(name, numbers)] if entries else []
