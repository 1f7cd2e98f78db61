"""CasADi's instructions as C, on the vectors of lanes.h."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import casadi as ca

# The compiler's time grows as the square of a function's length. Formulas of more instructions than
# the first number are therefore cut into functions of the second.
LONGEST_WHOLE, LONGEST_PIECE = 3500, 700
_FUNCTIONS = ("sqrt", "exp", "log", "erf", "fabs", "sin", "cos", "tan", "asin", "acos", "atan")
_STATEMENTS = {
    **{
        getattr(ca, f"OP_{name.upper()}"): f"lanes_{name}({{0}})"
        for name in (*_FUNCTIONS, "sinh", "cosh", "tanh")
    },
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} * (1 / {1})",  # The compiler then divides once by each denominator.
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "{0} + {0}",
    ca.OP_INV: "1 / {0}",
    ca.OP_POW: "lanes_pow({0}, {1})",
    ca.OP_CONSTPOW: "lanes_pow({0}, {1})",
    ca.OP_ATAN2: "lanes_atan2({0}, {1})",
    ca.OP_FMIN: "either({0} < {1}, {0}, {1})",
    ca.OP_FMAX: "either({0} > {1}, {0}, {1})",
    ca.OP_SIGN: "truth({0} > 0) - truth({0} < 0)",
    ca.OP_LT: "truth({0} < {1})",
    ca.OP_LE: "truth({0} <= {1})",
    ca.OP_EQ: "truth({0} == {1})",
    ca.OP_NE: "truth({0} != {1})",
    ca.OP_NOT: "truth({0} == 0)",
    ca.OP_AND: "truth(({0} != 0) & ({1} != 0))",
    ca.OP_OR: "truth(({0} != 0) | ({1} != 0))",
    ca.OP_IF_ELSE_ZERO: "only({0} != 0, {1})",
}
Places = Sequence[Sequence[str]]
"""The C for each entry of each of a function's inputs, or outputs."""


@dataclass
class Arithmetic:
    """The lines that evaluate a function."""

    functions: list[str] = field(default_factory=list)
    once: list[str] = field(default_factory=list)
    """What is the same in all cells, and so comes before their loop."""
    in_each_cell: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Instruction:
    """Its `operands` are the numbers of earlier instructions."""

    operation: int
    operands: list[int]
    detail: str
    """A constant, or the C for an input or an output."""
    slot: int
    """Where CasADi would hold its result. No two results that are needed at once share that."""


def arithmetic(
    function: ca.Function, inputs: Places, outputs: Places, uniform: set[str]
) -> Arithmetic:
    """`uniform` holds those inputs that are the same in all cells."""
    instructions = list(_instructions(function, inputs, outputs))
    if len(instructions) > LONGEST_WHOLE:
        return _in_pieces(instructions, function.sz_w())
    code, alike = Arithmetic(), set[int]()
    for index, instruction in enumerate(instructions):
        arguments = [f"v{operand}" for operand in instruction.operands]
        if instruction.operation == ca.OP_OUTPUT:
            code.in_each_cell.append(f"{instruction.detail} = {arguments[0]};")
            continue
        is_input = instruction.operation == ca.OP_INPUT
        if instruction.detail in uniform if is_input else alike.issuperset(instruction.operands):
            alike.add(index)
        lines = code.once if index in alike else code.in_each_cell
        lines.append(f"const Lanes v{index} = {_value(instruction, arguments)};")
    return code


def _in_pieces(instructions: list[_Instruction], slots: int) -> Arithmetic:
    """The pieces share one array, for values that pass between them and for inputs and outputs."""
    pieces = [
        range(first, min(first + LONGEST_PIECE, len(instructions)))
        for first in range(0, len(instructions), LONGEST_PIECE)
    ]
    passed_on = {
        operand
        for piece in pieces
        for index in piece
        for operand in instructions[index].operands
        if operand not in piece
    }
    code, results, size = Arithmetic(), [], slots
    for number, piece in enumerate(pieces):
        lines = [f"static __attribute__((noinline)) void piece{number}(Lanes *restrict work) {{"]
        for index in piece:
            instruction = instructions[index]
            arguments = [
                f"v{operand}" if operand in piece else f"work[{instructions[operand].slot}]"
                for operand in instruction.operands
            ]
            if instruction.operation == ca.OP_OUTPUT:
                lines.append(f"work[{size}] = {arguments[0]};")
                results.append(f"{instruction.detail} = work[{size}];")
            elif instruction.operation == ca.OP_INPUT:
                code.in_each_cell.append(f"work[{size}] = {instruction.detail};")
                lines.append(f"const Lanes v{index} = work[{size}];")
            else:
                lines.append(f"const Lanes v{index} = {_value(instruction, arguments)};")
            size += instruction.operation in (ca.OP_INPUT, ca.OP_OUTPUT)
            if index in passed_on:
                lines.append(f"work[{instruction.slot}] = v{index};")
        code.functions += [*lines, "}"]
    code.once.append(f"static Lanes work[{size}];")
    code.in_each_cell += [*(f"piece{number}(work);" for number in range(len(pieces))), *results]
    return code


def _instructions(function: ca.Function, inputs: Places, outputs: Places) -> Iterator[_Instruction]:
    holders: dict[int, int] = {}
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        if operation == ca.OP_OUTPUT:
            yield _Instruction(
                operation, [holders[sources[0]]], outputs[targets[0]][targets[1]], -1
            )
            continue
        if operation == ca.OP_CONST:
            number = repr(function.instruction_constant(index))
            literal = number.replace("inf", "INFINITY").replace("nan", "NAN")
            yield _Instruction(operation, [], f"all({literal})", targets[0])
        elif operation == ca.OP_INPUT:
            yield _Instruction(operation, [], inputs[sources[0]][sources[1]], targets[0])
        else:
            yield _Instruction(operation, [holders[source] for source in sources], "", targets[0])
        holders[targets[0]] = index


def _value(instruction: _Instruction, arguments: list[str]) -> str:
    return instruction.detail or _STATEMENTS[instruction.operation].format(*arguments)
