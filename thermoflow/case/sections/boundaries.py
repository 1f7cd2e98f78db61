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
    """Besides `on` and `during`, each key is the name of a field."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[Condition, BeforeValidator(_bare_value)]]

    on: Names
    """A boundary's name, or a list of them."""
    during: Names | None = None
    """Limits the table to a phase of the cycle, or a list of them, which makes a valve."""

    @property
    def conditions(self) -> dict[str, Condition]:
        return self.__pydantic_extra__
