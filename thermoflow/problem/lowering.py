"""UFL expressions as scalar formulas, so that a case's text has one meaning for every method."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from thermoflow.language.expression import ExpressionError
from thermoflow.problem.formulas import Leaves, Value

Component = tuple[int, ...]
Terminal = Callable[[Expr, Component, tuple[int, ...]], Value]
"""A component of a coefficient or a position, differentiated along some axes."""

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Abs: ca.fabs,
    classes.Ln: ca.log,
    classes.Atan2: ca.atan2,
    classes.MinValue: ca.fmin,
    classes.MaxValue: ca.fmax,
    classes.AndCondition: ca.logic_and,
    classes.OrCondition: ca.logic_or,
    classes.NotCondition: ca.logic_not,
    **{getattr(classes, name.upper()): getattr(ca, name) for name in ("lt", "le", "gt", "ge")},
    classes.EQ: ca.eq,
    classes.NE: ca.ne,
    **dict.fromkeys((classes.Conj, classes.Real), lambda value: value),
    **{
        getattr(classes, name.title()): getattr(ca, name)
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
    },
    **{getattr(classes, name.title()): getattr(ca, name) for name in ("exp", "sqrt", "erf")},
}
OPERATORS = (
    *_OPERATIONS,
    *(classes.ConstantValue, classes.MultiIndex, classes.Label, classes.Variable, classes.Grad),
    *(classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.ListTensor),
    *(classes.Conditional, classes.Power),
)
"""The kinds of node that need no `Terminal`, once derivatives have been expanded."""


def lower(expression: Expr, leaves: Leaves, terminal: Terminal) -> Value:
    """An expression as a formula in CasADi: a number, a column or a matrix."""
    return lower_expanded(expand_derivatives(expression), leaves, terminal)


def lower_expanded(expression: Expr, leaves: Leaves, terminal: Terminal) -> Value:
    """The same, for an expression whose derivatives have been expanded."""
    shape, lowering = expression.ufl_shape, _Lowering(leaves, terminal)
    result = ca.SX.zeros(*(*shape, 1, 1)[:2])
    for row in range(result.shape[0]):
        for across in range(result.shape[1]):
            result[row, across] = lowering.entry(expression, (row, across)[: len(shape)], {})
    return result


class _Lowering:
    """A walk through a UFL expression that visits each entry of a node once."""

    def __init__(self, leaves: Leaves, terminal: Terminal) -> None:
        self._leaves, self._terminal = leaves, terminal
        self._known: dict[object, Value] = {}

    def entry(self, node: Expr, component: Component, bound: Mapping[int, int]) -> Value:
        """One entry of a node. `bound` holds the values of the free indices, by their numbers."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, *(bound[index] for index in free))
        if key not in self._known:
            value = self._evaluate(node, component, bound)
            self._known[key] = value if isinstance(value, ca.SX) else ca.SX(value)
        return self._known[key]

    def _evaluate(self, node: Expr, component: Component, bound: Mapping[int, int]) -> Any:
        operands = node.ufl_operands
        match node:
            case classes.Zero():
                return 0
            case classes.Identity():
                return int(component[0] == component[1])
            case classes.IntValue():
                return int(node)
            case classes.ScalarValue():
                return self._leaves.constant(float(node))
            case classes.Terminal() | classes.Grad():
                return self._differentiated(node, component)
            case classes.Indexed():
                indices = (
                    bound[index.count()] if isinstance(index, classes.Index) else int(index)
                    for index in operands[1]
                )
                return self.entry(operands[0], tuple(indices), bound)
            case classes.ComponentTensor():
                values_of_indices = {
                    i.count(): k for i, k in zip(operands[1], component, strict=True)
                }
                return self.entry(operands[0], (), {**bound, **values_of_indices})
            case classes.IndexSum():
                choices = ({**bound, node.index().count(): k} for k in range(node.dimension()))
                return sum(self.entry(operands[0], component, choice) for choice in choices)
            case classes.Variable():
                return self.entry(operands[0], component, bound)
            case classes.ListTensor():
                return self.entry(operands[component[0]], component[1:], bound)
            case classes.Conditional():
                branches = (self.entry(operand, component, bound) for operand in operands[1:])
                return self._leaves.where(self.entry(operands[0], (), bound), *branches)
        shaped = isinstance(node, classes.Sum | classes.Conj)
        values = [self.entry(operand, component if shaped else (), bound) for operand in operands]
        if isinstance(node, classes.Power):
            literal = isinstance(operands[1], classes.ScalarValue)
            return values[0] ** (float(operands[1]) if literal else values[1])
        return _OPERATIONS[type(node)](*values)

    def _differentiated(self, node: Expr, component: Component) -> Value:
        order = 0
        while isinstance(node, classes.Grad):
            (node,), order = node.ufl_operands, order + 1
        if order > 2:
            raise ExpressionError("a grid has no third derivatives of fields; leave them out")
        own = len(component) - order
        return self._terminal(node, component[:own], component[own:])
