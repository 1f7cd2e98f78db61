"""Questions about UFL forms that decide how they are evaluated."""

import math
from collections.abc import Collection, Iterable

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

Degrees = tuple[float, float]
_CONSTANT: Degrees = (0, 0)
_GENERAL: Degrees = (0, math.inf)
_ZERO: Degrees = (math.inf, 0)
_EXPANSION = "thermoflow_expansion"
_LINEAR_OPERATORS = (
    classes.Grad,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Conj,
    classes.Variable,
)


def expanded(forms: Iterable[ufl.Form]) -> list[ufl.Form]:
    """The forms with their derivatives worked out, less those that vanish."""
    results = (_expansion(form) for form in forms if not form.empty())
    return [form for form in results if isinstance(form, ufl.Form) and not form.empty()]


def _expansion(form: ufl.Form) -> ufl.Form:
    """It is worked out once, and kept in the cache that UFL gives each form for its users."""
    if _EXPANSION not in form._cache:
        result = form._cache[_EXPANSION] = expand_derivatives(form)
        if isinstance(result, ufl.Form):
            result._cache[_EXPANSION] = None
    return form if form._cache[_EXPANSION] is None else form._cache[_EXPANSION]


def degrees(
    form: ufl.Form, unknowns: Collection[object], opaque: Collection[object] = ()
) -> Degrees:
    """The lowest and highest degree of an expanded form, as a polynomial in the unknowns.

    The highest is infinite if it is no polynomial, or if it holds an `opaque` terminal. This reads
    the form's structure, because derivatives cannot tell a step function from a constant.
    """
    found: dict[classes.Expr, Degrees] = {}
    integrands = [integral.integrand() for integral in form.integrals()]
    for integrand in integrands:
        for node in unique_post_traversal(integrand):
            if any(node is terminal for terminal in opaque):
                found[node] = _GENERAL
            elif any(node is unknown for unknown in unknowns):
                found[node] = (1, 1)
            else:
                found[node] = _combine(node, [found[operand] for operand in node.ufl_operands])
    return _either([found[integrand] for integrand in integrands])


def degree_in_space(integrand: classes.Expr) -> float:
    """That of an expanded integrand within one simplex; infinite if it is no polynomial there."""
    found: dict[classes.Expr, Degrees] = {}
    for node in unique_post_traversal(integrand):
        parts = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.FormArgument):
            found[node] = (0, node.ufl_element().embedded_superdegree)
        elif isinstance(node, classes.SpatialCoordinate | classes.CellCoordinate):
            found[node] = (0, 1)
        elif isinstance(node, classes.Grad):
            found[node] = (0, max(0, parts[0][1] - 1))
        else:
            found[node] = _combine(node, parts)
    return found[integrand][1]


def _either(parts: list[Degrees]) -> Degrees:
    """The degrees of a sum of some parts, or of a choice between them."""
    return min(low for low, _ in parts), max(high for _, high in parts)


def _combine(node: classes.Expr, parts: list[Degrees]) -> Degrees:
    """The degrees of a node, from those of its operands."""
    if isinstance(node, classes.Zero):
        return _ZERO
    if isinstance(node, classes.Sum | classes.ListTensor):
        return _either(parts)
    if isinstance(node, classes.Product):
        return parts[0][0] + parts[1][0], parts[0][1] + parts[1][1]
    if isinstance(node, _LINEAR_OPERATORS) or (
        isinstance(node, classes.Division) and not parts[1][1]
    ):
        return parts[0]
    if isinstance(node, classes.Conditional) and not parts[0][1]:
        return _either(parts[1:])
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.IntValue) and int(exponent) > 0:
            return parts[0][0] * int(exponent), parts[0][1] * int(exponent)
    return _GENERAL if any(high for _, high in parts) else _CONSTANT
