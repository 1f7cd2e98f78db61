"""Expressions of a case file as UFL."""

import copy
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import ufl
from ufl.classes import Condition, Expr, ScalarValue, Zero
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from thermoflow.case.references import all_uses
from thermoflow.case.schema import ParsedCase
from thermoflow.core.errors import CaseError
from thermoflow.language.expression import Expression, ExpressionError
from thermoflow.language.names import TEST
from thermoflow.language.patterns import Pattern
from thermoflow.language.scopes import Shape


class Translator:
    """Gives expressions their meaning, from the parameters and a UFL symbol for each other name."""

    def __init__(
        self,
        parameters: Mapping[str, Expression],
        symbols: Mapping[str, Expr],
        dimension: int,
        radius: Expr | None = None,
    ) -> None:
        self._parameters = parameters
        self._symbols = {"pi": ufl.as_ufl(math.pi), **symbols}
        self._dimension = dimension
        self._operations = {
            name: _guard(name, f) for name, f in _operations(dimension, radius).items()
        }
        self._operations["python"] = _call

    def __call__(self, expression: Expression, vector: bool | None = False) -> Expr:
        """A number, a vector in space, or with `vector=None` a number or a vector of any length."""
        value = _as_number(self._evaluate(expression))
        wanted = (self._dimension,) if vector else ()
        if vector and isinstance(value, Zero) and not value.ufl_shape:
            return ufl.zero(*wanted)
        if value.ufl_shape != wanted and not (vector is None and len(value.ufl_shape) == 1):
            cure = "write a list with one entry an axis" if vector else "use dot(), or an index"
            raise ExpressionError(
                f"expected {_describe(wanted)}, but this is {_describe(value.ufl_shape)}; {cure}"
            )
        return value

    def tensor(self, expression: Expression) -> Expr:
        """A square tensor in space, or a number that stands for a multiple of the identity."""
        value, square = _as_number(self._evaluate(expression)), (self._dimension,) * 2
        if value.ufl_shape not in ((), square):
            raise ExpressionError(
                f"expected a number or {_describe(square)}, but this is "
                f"{_describe(value.ufl_shape)}; write a tensor as a list of its rows"
            )
        return value

    def pattern(self, pattern: Pattern, blank: Callable[[], Expr]) -> tuple[Expr, list[Expr]]:
        """A number, and the symbols that `blank` made for the pattern's blanks."""
        blanks = {name: blank() for name in pattern.blanks}
        filled = copy.copy(self)
        filled._parameters = {**self._parameters, **dict(pattern.parts)}
        filled._symbols = self._symbols | blanks
        return filled(pattern.expression), list(blanks.values())

    def _evaluate(self, expression: Expression) -> Expr:
        try:
            return expression.evaluate(self._resolve, self._operations)
        except RecursionError:
            raise ExpressionError("its parameters are nested too deeply") from None

    def _resolve(self, name: str) -> Expr:
        if name not in self._symbols:
            try:
                self._symbols[name] = self._evaluate(self._parameters[name])
            except ExpressionError as error:
                raise ExpressionError(f"in parameters.{name}, {error}") from None
        return self._symbols[name]


def shape_problems(
    case: ParsedCase, of_fields: Translator, of_quantities: Translator
) -> Iterator[str]:
    """Expressions that have no value, or not of the kind that their keys need."""
    for use in all_uses(case):
        try:
            if use.shape is Shape.TENSOR:
                of_fields.tensor(use.expression)
            elif use.shape is Shape.DRAWN:
                if (shape := of_fields(use.expression, None).ufl_shape) > (3,):
                    yield f"{use.key}: it is {_describe(shape)}; a field has up to 3 entries"
            elif TEST not in use.allowed and not use.key.startswith("totals."):
                translate = of_quantities if use.scope.of_quantities else of_fields
                vector = None if use.shape is Shape.ANY else use.shape is Shape.VECTOR
                translate(use.expression, vector)
        except ExpressionError as error:
            yield f"{use.key}: {error}"


def control_shapes(case: ParsedCase, translate: Translator) -> dict[str, tuple[int, ...]]:
    """Each control is a number or a vector, as its initial value is."""
    shapes, problems = {}, []
    for name, control in case.controls.items():
        try:
            shapes[name] = translate(control.initial, None).ufl_shape
        except ExpressionError as error:
            problems.append(f"controls.{name}.initial: {error}")
    if problems:
        raise CaseError(*problems)
    return shapes


def _describe(shape: tuple[int, ...]) -> str:
    if len(shape) > 1:
        return f"a {' by '.join(map(str, shape))} tensor"
    return f"a vector of {shape[0]}" if shape else "a number"


def _as_number(value: Any) -> Any:
    """A condition counts as 1 where it holds and 0 elsewhere."""
    return ufl.conditional(value, 1.0, 0.0) if isinstance(value, Condition) else value


def _as_condition(value: Expr) -> Condition:
    return value if isinstance(value, Condition) else ufl.ne(value, 0)


def _call(*operands: Any) -> Expr:
    """What the function raises is for its author to see."""
    *arguments, python = operands
    arguments = [*map(_as_number, arguments)]
    result = python.function(*arguments)
    if isinstance(result, list | tuple):
        result = ufl.as_tensor(result)
    if not isinstance(result, Expr | int | float):
        raise ExpressionError(
            f"{python.label} returns a {type(result).__name__}; return UFL, without a measure"
        )
    # One that changed later on would change some matrices and not others.
    if _data(result := ufl.as_ufl(result)).difference(*map(_data, arguments)):
        raise ExpressionError(
            f"{python.label} uses a Constant or a Function of its own; use a plain number, "
            "or a name in [data] or [controls]"
        )
    return result


def _data(expression: Expr) -> set[int]:
    """Its Firedrake Constants and Functions."""
    return {id(node) for node in traverse_unique_terminals(expression) if hasattr(node, "dat")}


def _guard(name: str, operation: Callable[..., Any]) -> Callable[..., Expr]:
    """Put UFL's refusals into the user's terms."""

    def guarded(*operands: Any) -> Expr:
        if name not in ("where", "and", "or", "not"):
            operands = tuple(map(_as_number, operands))
        try:
            result = ufl.as_ufl(operation(*operands))
            if not isinstance(result, ScalarValue) or math.isfinite(result.value()):
                return result
        except (ValueError, TypeError, IndexError, ArithmeticError, AssertionError):
            pass
        shown = [
            str(operand) if isinstance(operand, ScalarValue | Zero) else _describe(_shape(operand))
            for operand in operands
            if isinstance(operand, Expr)
        ]
        what = f"the index {list(operands[-1])}" if name == "index" else f"'{name}'"
        cure = "; use dot() or inner()" if name in "*^" and all(map(_shape, operands[:1])) else ""
        raise ExpressionError(f"{what} has no value for {' and '.join(shown)}{cure}")

    return guarded


def _shape(value: Expr) -> tuple[int, ...]:
    return _as_number(value).ufl_shape


def _operations(dimension: int, radius: Expr | None) -> dict[str, Callable[..., Any]]:
    def derivative(operation: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
        """UFL cannot differentiate what names no mesh, such as a number or the time."""

        def differentiate(value: Expr) -> Expr:
            shape = value.ufl_shape
            if operation is not ufl.grad and shape[-1:] not in ((dimension,), ()):
                raise ValueError
            if extract_domains(value):
                return operation(value)
            if operation is ufl.curl:
                return ufl.zero(*{(2, ()): (2,), (2, (2,)): (), (3, (3,)): (3,)}[dimension, shape])
            return ufl.zero(*((*shape, dimension) if operation is ufl.grad else shape[:-1]))

        return differentiate

    def divergence(value: Expr) -> Expr:
        in_plane = derivative(ufl.div)(value)
        if radius is not None and len(value.ufl_shape) != 1:
            raise ValueError
        return in_plane if radius is None else in_plane + value[1] / radius

    def power(base: Expr, exponent: Expr) -> Expr:
        # A whole exponent keeps negative bases legal, and polynomials recognisable.
        whole = isinstance(exponent, ScalarValue) and float(exponent).is_integer()
        if whole and isinstance(base, ScalarValue):
            return float(base) ** float(exponent)
        return base ** (int(exponent) if whole and abs(float(exponent)) < 100 else exponent)

    def index(value: Expr, indices: tuple[int, ...]) -> Expr:
        if len(indices) > len(value.ufl_shape) or any(map(operator.ge, indices, value.ufl_shape)):
            raise IndexError
        return value[(*indices, ...)] if len(indices) < len(value.ufl_shape) else value[indices]

    def scalars(operation: Callable[..., Expr]) -> Callable[..., Expr]:
        def checked(*operands: Expr) -> Expr:
            if any(operand.ufl_shape for operand in operands):
                raise ValueError
            return operation(*operands)

        return checked

    functions = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"]
    functions += ["exp", "sqrt", "sign", "erf"]
    comparisons = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
    algebra = ("dot", "inner", "outer", "cross", "sym", "tr", "transpose")
    return {
        **{name: scalars(getattr(ufl, name)) for name in functions},
        **{symbol: scalars(getattr(ufl, name)) for symbol, name in comparisons.items()},
        **{name: getattr(ufl, name) for name in algebra},
        **{name: derivative(getattr(ufl, name)) for name in ("grad", "curl")},
        "div": divergence,
        "offdiag": lambda tensor: tensor - ufl.diag(tensor),
        "number": float,
        "list": lambda *items: ufl.as_tensor(list(items)),
        "index": index,
        "negative": operator.neg,
        "+": operator.add,
        "-": operator.sub,
        "*": operator.mul,
        "/": operator.truediv,
        "^": scalars(power),
        "log": scalars(ufl.ln),
        "abs": scalars(abs),
        "min": scalars(lambda *values: reduce(ufl.min_value, values)),
        "max": scalars(lambda *values: reduce(ufl.max_value, values)),
        "and": lambda *tests: reduce(ufl.And, map(_as_condition, tests)),
        "or": lambda *tests: reduce(ufl.Or, map(_as_condition, tests)),
        "not": lambda test: ufl.Not(_as_condition(test)),
        "where": lambda test, a, b: ufl.conditional(_as_condition(test), *map(_as_number, (a, b))),
    }
