"""A check that each expression of a case is a number or a vector, as its key needs.

It needs no mesh and compiles nothing: every name is a bare UFL symbol of the right shape.
"""

from contextlib import suppress

import finat.ufl
import ufl
from ufl.classes import Expr

from thermoflow.case.references import all_uses, definitions, regions_used
from thermoflow.case.schema import ParsedCase
from thermoflow.case.sections.shape import SHAPE
from thermoflow.language.expression import ExpressionError
from thermoflow.language.names import CELL_SIZE
from thermoflow.problem.translate import Translator, control_shapes, shape_problems


def misshapen_expressions(case: ParsedCase, dimension: int) -> list[str]:
    """Each is "key: problem; cure". Data that vary in space have no shape until they are read."""
    unread = {use.key for use in all_uses(case) if use.names & set(case.maps)}
    if any(key.startswith("controls.") and key.endswith(".initial") for key in unread):
        return []
    cell = ("interval", "triangle", "tetrahedron")[dimension - 1]
    mesh = ufl.Mesh(finat.ufl.VectorElement("CG", cell, 1))
    position = ufl.SpatialCoordinate(mesh)
    radius = position[1] if case.mesh.axisymmetric else None

    def symbol(shape: tuple[int, ...] = ()) -> Expr:
        element = finat.ufl.FiniteElement("CG", cell, 2)
        if shape:
            element = finat.ufl.VectorElement(element, dim=shape[0])
        return ufl.Coefficient(ufl.FunctionSpace(mesh, element))

    def translator(**others: Expr) -> Translator:
        return Translator(definitions(case), symbols | others, dimension, radius)

    symbols = {} if CELL_SIZE in case.parameters else {CELL_SIZE: symbol()}
    symbols |= dict(zip("xyz", position, strict=False))
    symbols["n"] = symbol((dimension,))
    symbols |= {name: symbol() for name in ("t", *case.signals, *case.maps, *case.fields)}
    symbols |= {name: symbol() for name in regions_used(case)}
    for name, unknown in case.unknowns.items():
        symbols[name] = symbol((dimension,) if unknown.vector else ())
    for name, shape in control_shapes(case, translator()).items():
        symbols[name] = symbol((dimension,) if case.shape and name == SHAPE else shape)
    for name, unknown in case.auxiliaries.items():
        if unknown.like and unknown.like.reach(definitions(case)) & set(case.maps):
            return []
        if unknown.like:
            with suppress(ExpressionError):  # It is reported below, with its key.
                symbols[name] = symbol(translator()(unknown.like, None).ufl_shape)
    of_quantities = translator(**{name: symbol() for name in case.quantities})
    problems = shape_problems(case, translator(), of_quantities)
    return [problem for problem in problems if problem.partition(": ")[0] not in unread]
