"""A field's value on a boundary: `temperature = 1`, or `velocity = [0, 0]` for a wall."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from thermoflow.language import numeric
from thermoflow.language.expression import ExpressionError
from thermoflow.language.scopes import PRESCRIBED, Occurrence, Shape, Uses
from thermoflow.language.section import Section
from thermoflow.language.values import Formula
from thermoflow.physics.base.algebra import Expr
from thermoflow.physics.base.boundary import BoundaryFeature
from thermoflow.physics.base.feature import Need
from thermoflow.physics.base.step import Step


class ValueKeys(Section):
    """The condition on one field, where FIELD is `velocity` or the name of a scalar. A plain
    expression in place of this table is its `value`, so `velocity = 0` is a wall at rest.
    """

    value: Formula | None = None
    """The value that the field has on the boundary, in the field's unit. It may use position, time,
    the normal `n`, controls and states, but no field.
    """


class Value(BoundaryFeature):
    """Dirichlet's condition."""

    switch = "value"
    keys: ValueKeys
    for_scalars = True

    @property
    def is_still(self) -> bool:
        assert self.keys.value
        if any(sibling.holds_weakly for sibling in self.siblings):
            return False
        with suppress(ExpressionError, TypeError):
            return not np.any(numeric.constant(self.keys.value, self.case.parameters))
        return False

    def entries(self) -> Iterator[Occurrence]:
        """The value is mostly written without its key, so messages name the condition."""
        assert self.keys.value
        uses = Uses(PRESCRIBED, Shape.of(vector=self.field == "velocity"))
        yield Occurrence(self.key, self.keys.value, uses, tuple(self.on))

    def needs(self) -> Iterator[tuple[str, Need]]:
        yield from ()  # The lattice takes values too.

    def boundary_value(self, step: Step) -> Expr:
        assert self.keys.value
        return step.value(self.keys.value, vector=self.field == "velocity")
