"""`[boundaries]`."""

from typing import TYPE_CHECKING, Annotated

from pydantic import BeforeValidator, ConfigDict

from thermoflow.case.sections.composed import keys_of
from thermoflow.language.section import Section
from thermoflow.language.values import Names
from thermoflow.physics.base.boundary import BoundaryFeature

if TYPE_CHECKING:
    from thermoflow.physics.boundaries.flux import FluxKeys
    from thermoflow.physics.boundaries.opening import OpeningKeys
    from thermoflow.physics.boundaries.slip import SlipKeys
    from thermoflow.physics.boundaries.value import ValueKeys
    from thermoflow.physics.boundaries.weak_value import WeakValueKeys

    class Condition(ValueKeys, FluxKeys, OpeningKeys, WeakValueKeys, SlipKeys):
        """The keys of a field's condition that code outside the features may read."""

else:
    Condition = keys_of(BoundaryFeature.table)


def _bare_value(condition: object) -> object:
    return condition if isinstance(condition, dict) else {"value": condition}


class Boundary(Section):
    """The conditions on one or more boundaries, under a NAME of your choice. Every key besides `on`
    and `during` is the name of a field and gives its condition, as in `velocity = 0`.
    """

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Condition, BeforeValidator(_bare_value)]]

    on: Names
    """The name of the boundary on which these conditions hold, or a list of names, as in `["left",
    "right"]`.
    """
    during: Names | None = None
    """The phase of `[cycle]` in which these conditions hold, or a list of phases. By default they
    always hold. Two tables for one boundary in different phases make a valve that switches by the
    clock.
    """

    @property
    def conditions(self) -> dict[str, Condition]:
        return self.__pydantic_extra__
