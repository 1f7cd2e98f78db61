"""UFL expressions of a few numbers, as functions with two derivatives that need no compiler."""

from collections.abc import Callable, Sequence
from functools import cached_property

import casadi as ca
import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import Expr, MaxValue, MinValue
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from thermoflow.core.arrays import Array
from thermoflow.problem.formulas import Evaluation, Leaves, Value, column
from thermoflow.problem.lowering import Component, lower
from thermoflow.problem.scalar_expression import ScalarExpression

# Names of symbols. CasADi keeps apart symbols that share a name.
_ARGUMENT, _PARAMETER = "argument", "parameter"


class UnknownOperationError(Exception):
    """An expression holds something that CasADi lacks. Only a Python function can bring that."""


class ScalarFunction:
    """A number as a function of some Constants, which CasADi differentiates and interprets.

    Each call gives the values of the `arguments`, followed by those of the `parameters`, for which
    there are no derivatives. Any other Constant, such as the time, counts with its present value.
    """

    def __init__(
        self,
        expression: Expr,
        arguments: Sequence[fd.Constant],
        parameters: Sequence[fd.Constant] = (),
    ) -> None:
        known = {argument: ca.SX.sym(_ARGUMENT) for argument in arguments}
        known |= {parameter: ca.SX.sym(_PARAMETER) for parameter in parameters}
        self._given = len(known)
        self._others: list[Array] = []

        def terminal(node: Expr, component: Component, axes: tuple[int, ...]) -> Value:
            if node not in known:
                if not isinstance(node, fd.Constant) or node.ufl_shape:
                    raise UnknownOperationError(node)
                known[node] = ca.SX.sym(_PARAMETER)
                self._others.append(node.dat.data_ro)
            return known[node]

        plain = map_expr_dag(_Choices(), strip_variables(expand_derivatives(expression)))
        try:
            self._value = ca.densify(lower(plain, _Literals(), terminal))
        except KeyError as error:
            raise UnknownOperationError(error) from None
        self._arguments = column(known[argument] for argument in arguments)
        self._direction = ca.SX.sym("direction", len(arguments))
        self._symbols = column([*known.values(), self._direction])
        self._inputs = np.zeros(len(known) + len(arguments))

    def value(self, values: Array) -> float:
        self._load(values)
        return self._evaluate_value().item()

    def gradient(self, values: Array) -> Array:
        self._load(values)
        return self._evaluate_gradient()

    def hessian_product(self, values: Array, direction: Array) -> Array:
        self._load(values)
        self._inputs[self._given + len(self._others) :] = direction
        return self._evaluate_product()

    @cached_property
    def has_constant_gradient(self) -> bool:
        """Whether the gradient is the same for all values of the arguments."""
        return not ca.depends_on(self._gradient, self._arguments)

    def _load(self, values: Array) -> None:
        self._inputs[: self._given] = values
        for index, present in enumerate(self._others, self._given):
            self._inputs[index] = present[0]

    @cached_property
    def _gradient(self) -> Value:
        return ca.densify(ca.gradient(self._value, self._arguments))

    @cached_property
    def _evaluate_value(self) -> Callable[[], Array]:
        return Evaluation(self._symbols, self._value, self._inputs)

    @cached_property
    def _evaluate_gradient(self) -> Callable[[], Array]:
        return Evaluation(self._symbols, self._gradient, self._inputs)

    @cached_property
    def _evaluate_product(self) -> Callable[[], Array]:
        product = ca.densify(ca.jtimes(self._gradient, self._arguments, self._direction))
        return Evaluation(self._symbols, product, self._inputs)


class SlowScalarFunction:
    """A `ScalarFunction` without parameters, by UFL itself, for operations that CasADi lacks.

    Its Hessian has an expression for each pair of arguments.
    """

    has_constant_gradient = False

    def __init__(self, expression: Expr, arguments: Sequence[fd.Constant]) -> None:
        self._arguments = arguments
        variables = {argument: ufl.variable(argument) for argument in arguments}
        expression = ufl.replace(expand_derivatives(expression), variables)
        slopes = [ufl.diff(expression, variable) for variable in variables.values()]
        self._value = ScalarExpression(expression)
        self._gradient = [ScalarExpression(slope) for slope in slopes]
        self._hessian = [
            [ScalarExpression(ufl.diff(slope, variable)) for variable in variables.values()]
            for slope in slopes
        ]

    def value(self, values: Array) -> float:
        self._load(values)
        return self._value()

    def gradient(self, values: Array) -> Array:
        self._load(values)
        return np.array([slope() for slope in self._gradient])

    def hessian_product(self, values: Array, direction: Array) -> Array:
        self._load(values)
        return np.array([direction @ [entry() for entry in row] for row in self._hessian])

    def _load(self, values: Array) -> None:
        for argument, value in zip(self._arguments, values, strict=True):
            argument.dat.data[:] = value


def scalar_function(
    expression: Expr, arguments: Sequence[fd.Constant]
) -> ScalarFunction | SlowScalarFunction:
    try:
        return ScalarFunction(expression, arguments)
    except UnknownOperationError:
        return SlowScalarFunction(expression, arguments)


class _Literals(Leaves):
    """The leaves of an interpreted formula, in which numbers stand as they are."""

    def constant(self, value: float) -> Value:
        return ca.SX(value)

    def varying_in(self, value: Value) -> Value:
        return column(symbol for symbol in ca.symvar(value) if symbol.name() == _ARGUMENT)


class _Choices(MultiFunction):
    """Minima and maxima as choices, so that at a tie they have the slope that an integral has."""

    expr = MultiFunction.reuse_if_untouched

    def min_value(self, node: MinValue, first: Expr, second: Expr) -> Expr:
        return ufl.conditional(first < second, first, second)

    def max_value(self, node: MaxValue, first: Expr, second: Expr) -> Expr:
        return ufl.conditional(first > second, first, second)
