"""The fields that features add to the output, such as means in time."""

from collections.abc import Iterable

import firedrake as fd
from ufl.classes import Expr

from thermoflow.elements.model.discretisation import Discretisation


class Outputs:
    """Called, it gives them at the step that is being shown: all, or those of some `names`."""

    def __init__(self, discretisation: Discretisation, names: Iterable[str] | None = None) -> None:
        offered = {
            name: expression
            for feature in discretisation.case.features
            for name, expression in feature.outputs().items()
        }
        self._values: dict[fd.Function, Expr] = {}
        for name in offered if names is None else names:
            value = discretisation.translator()(offered[name], None)
            if isinstance(value, fd.Function):
                self._values[value] = value
            else:
                space = discretisation.space(value.ufl_shape, "vertex")
                self._values[fd.Function(space, name=name)] = value

    def __call__(self) -> list[fd.Function]:
        return [f if f is value else f.interpolate(value) for f, value in self._values.items()]
