"""The fields of `output.derived` on a grid."""

from collections.abc import Callable
from functools import cached_property

from thermoflow.core.arrays import Array
from thermoflow.core.errors import CaseError
from thermoflow.grids.engine.compiler import Reading
from thermoflow.grids.engine.model import GridModel
from thermoflow.grids.mesh.box import Place
from thermoflow.language.expression import ExpressionError
from thermoflow.problem.formulas import Value


class GridDerived:
    """Each is a number for each cell. A vector NAME becomes NAME_x, NAME_y and NAME_z.

    They are taken from copies of the fields, so a derivative asks nothing of a scheme's state.
    """

    def __init__(self, model: GridModel) -> None:
        self._model = model
        self._formulas: dict[str, Value] = {}
        for name, expression in model.case.output.derived.items():
            value = model.translator()(expression, None)
            try:
                formula = model.lower(value)
            except ExpressionError as error:
                raise CaseError(f"output.derived.{name}: {error}") from None
            parts = (
                [f"{name}_{axis}" for axis in "xyz"[: len(value)]] if value.ufl_shape else [name]
            )
            for index, part in enumerate(parts):
                if part in (*self._formulas, *model.case.shown):
                    raise CaseError(
                        f"output.derived.{name}: '{part}' is written already; rename it"
                    )
                self._formulas[part] = formula[index]

    def values(self, step: int, field: Callable[[str], Array]) -> dict[str, Array]:
        """Theirs at this rank's nodes, given those of each field at a step. Collective."""
        if not self._formulas:
            return {}
        model = self._model
        copies = model.compiler.boxes(1, len(model.case.fields))
        for box, name in zip(copies.array()[0], model.case.fields, strict=True):
            box[model.grid.nodes] = field(name)
        model.compiler.fill_ghosts(copies)
        return dict(zip(self._formulas, self._reading(step, copies.array().ravel()), strict=True))

    @cached_property
    def _reading(self) -> Reading:
        layout = {name: Place(number) for number, name in enumerate(self._model.case.fields)}
        return Reading(self._model.compiler, list(self._formulas.values()), layout)
