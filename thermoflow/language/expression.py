"""The expression language: text in, a small tree out.

Python's parser finds the structure, but it only ever sees numbers, numbered placeholders and the
operators listed here, and nothing is compiled or run. The tree gets its meaning from a table of
operations: NumPy's in `numeric`, UFL's in `physics.translate`.
"""

import ast
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from thermoflow.core.errors import suggest
from thermoflow.language.python_function import LABEL, PythonFunction

# Each function's least and greatest number of arguments.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"), (1, 1)),
    **dict.fromkeys(("exp", "log", "ln", "sqrt", "abs", "sign", "erf"), (1, 1)),
    **dict.fromkeys(("grad", "div", "curl", "sym", "tr", "transpose", "offdiag"), (1, 1)),
    **dict.fromkeys(("atan2", "dot", "inner", "outer", "cross"), (2, 2)),
    **dict.fromkeys(("min", "max"), (2, math.inf)),
    **dict.fromkeys(("integral", "largest"), (1, 1)),
    "where": (3, 3),
}
COMPARISONS: dict[type, str] = {
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
ARITHMETIC: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^",
}  # fmt: skip
LOGIC = ("and", "or", "not")
MAX_DEPTH = 150
MAX_LENGTH = 20_000

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>()\[\],])|(?P<other>\S)"
)
# What word processors and papers have in the place of each operator.
_TYPOGRAPHY = {
    "\u2010\u2011\u2012\u2013\u2014\u2212": "-",
    "\u00d7\u00b7\u22c5\u2217": "*",
    "\u00f7": "/",
    "\u2264": "<=",
    "\u2265": ">=",
    "=": "==",
    "{}": "round brackets",
}


class ExpressionError(ValueError):
    """An expression is malformed, or has no value where it is used."""


@dataclass(frozen=True)
class Node:
    """An operation on other nodes. "number" and "name" are leaves; "index" and "python" also
    have a `value`.
    """

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None

    def __str__(self) -> str:
        """Prefix notation. Checkpoints store it to recognise their case, so it must not change."""
        parts = (self.operation, *self.operands, *([] if self.value is None else [self.value]))
        return f"({' '.join(map(str, parts))})"

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Two are equal if their trees are, however they were typed."""

    tree: Node

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(n.value for n in self.tree.walk() if n.operation == "name"))

    def reach(self, defined: Mapping[str, "Expression"]) -> set[str]:
        """All names that it uses, directly or through those that are `defined`."""
        found: set[str] = set()
        pending = self.names
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += defined[name].names if name in defined else []
        return found

    def substituted(self, others: Mapping[str, "Expression"]) -> "Expression":
        """With some names written out."""

        def expand(node: Node) -> Node:
            if node.operation == "name" and node.value in others:
                return others[node.value].tree
            return Node(node.operation, tuple(map(expand, node.operands)), node.value)

        return Expression(expand(self.tree))

    def evaluate(
        self, resolve: Callable[[str], Any], operations: Mapping[str, Callable[..., Any]]
    ) -> Any:
        """The value, given the value of each name and the meaning of each operation."""

        def visit(node: Node) -> Any:
            if node.operation == "name":
                return resolve(node.value)
            if node.operation not in operations:
                what = node.value.label if node.operation == "python" else f"{node.operation}()"
                raise ExpressionError(f"{what} cannot be used here")
            operands = [visit(operand) for operand in node.operands]
            if node.value is not None:
                operands.append(node.value)
            return operations[node.operation](*operands)

        return visit(self.tree)


def parse(source: object) -> Expression:
    """Parse a number, a string, a Python function, or a list of those, which is a vector."""
    return Expression(_parse_value(source))


def named(name: str) -> Expression:
    """One that is just a name, which may be of a kind that no case can write."""
    return Expression(Node("name", value=name))


def _parse_value(source: object) -> Node:
    if isinstance(source, list) and source:
        return Node("list", tuple(_parse_value(item) for item in source))
    if isinstance(source, int | float) and not isinstance(source, bool):
        return _number(source)
    if hasattr(source, "ufl_shape"):
        raise ExpressionError("this is a UFL value; give a function of the case's names")
    if isinstance(source, str) and source.startswith(f"{LABEL} "):
        raise ExpressionError(f"{source} stood here; run the program that has it")
    if callable(source):
        function = PythonFunction(source)
        return Node("python", tuple(Node("name", value=name) for name in function.names), function)
    if not isinstance(source, str):
        raise ExpressionError("expected a number, an expression in quotes, or a list of those")
    if len(source) > MAX_LENGTH:
        raise ExpressionError(f"longer than {MAX_LENGTH} characters; name parts in [parameters]")
    try:
        return _parse_text(source)
    except ExpressionError as error:
        shown = source if len(source) < 80 else source[:76] + " ..."
        raise ExpressionError(f"{error}, in the expression {shown!r}") from None


def _parse_text(text: str) -> Node:
    names: list[str] = []
    words = []
    for token in _TOKEN.finditer(text):
        word = token.group()
        if token.lastgroup == "other":
            plain = next((meant for signs, meant in _TYPOGRAPHY.items() if word in signs), None)
            cure = f"write {plain}" if plain else "remove it"
            raise ExpressionError(f"the character {word!r} is not allowed ({cure})")
        if token.lastgroup == "number":
            word = repr(_number(word).value)
        elif token.lastgroup == "name" and word not in LOGIC:
            # A placeholder lets `lambda` be a name, and spares names Python's Unicode folding.
            names.append(word)
            word = f"_{len(names) - 1}"
        words.append("**" if word == "^" else word)
    try:
        body = ast.parse(" ".join(words), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise ExpressionError("a bracket, an operator or an operand is missing or extra") from None
    return _convert(body, names, 0)


def _number(value: float | str) -> Node:
    number = float(str(value))
    if not math.isfinite(number):
        raise ExpressionError(f"{value} is not a finite number")
    return Node("number", value=number)


def _convert(node: ast.expr, names: list[str], depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise ExpressionError(f"more than {MAX_DEPTH} operations deep; name parts in [parameters]")

    def apply(operation: str, *operands: ast.expr, value: object = None) -> Node:
        return Node(
            operation, tuple(_convert(operand, names, depth + 1) for operand in operands), value
        )

    match node:
        case ast.Constant(value=float(number)):
            return Node("number", value=number)
        case ast.Name(id=placeholder):
            return Node("name", value=names[int(placeholder[1:])])
        case ast.BinOp(left, operator, right) if type(operator) in ARITHMETIC:
            return apply(ARITHMETIC[type(operator)], left, right)
        case ast.UnaryOp(ast.UAdd(), operand):
            return _convert(operand, names, depth + 1)
        case ast.UnaryOp(operator, operand):
            return apply("not" if isinstance(operator, ast.Not) else "negative", operand)
        case ast.BoolOp(operator, operands):
            return apply("and" if isinstance(operator, ast.And) else "or", *operands)
        case ast.Compare(first, operators, others):
            links = zip(operators, [first, *others], others, strict=False)
            tests = tuple(apply(COMPARISONS[type(op)], left, right) for op, left, right in links)
            return tests[0] if len(tests) == 1 else Node("and", tests)
        case ast.List(items) if items:
            return apply("list", *items)
        case ast.Subscript(operand, index):
            indices = index.elts if isinstance(index, ast.Tuple) else [index]
            return apply("index", operand, value=tuple(map(_index, indices)))
        case ast.Call(ast.Name(id=placeholder), arguments, []):
            return apply(_function(names[int(placeholder[1:])], len(arguments)), *arguments)
        case ast.Tuple():
            raise ExpressionError(
                "a comma is out of place: write 0.5 for a half, [a, b] for vectors"
            )
    raise ExpressionError("only arithmetic, comparisons and the listed functions are allowed")


def _index(node: ast.expr) -> int:
    match node:
        case ast.Constant(value=float(number)) if number.is_integer():
            return int(number)
    raise ExpressionError("an index must be a whole number, counted from 0")


def _function(name: str, count: int) -> str:
    if name not in FUNCTIONS:
        raise ExpressionError(f"unknown function '{name}' ({suggest(name, FUNCTIONS)})")
    least, most = FUNCTIONS[name]
    if not least <= count <= most:
        more = " or more" if most > least else ""
        raise ExpressionError(f"{name}() takes {least}{more} argument(s), not {count}")
    return "log" if name == "ln" else name


ZERO = parse(0)
